"""A base metric from outside the package: the Hessian of the entropy, for positive controls."""

from firedrake_vmpt.metrics.base import Suggestion, WeightedBase, masses


class Entropy(WeightedBase):
    """a(p, y) = weight·∫ p·y/m."""

    def _blocks(self, site):
        return [self.weight * site.once(masses) / site.x[site.entries]]

    def _is_stale(self, assembled, site):
        return True

    @classmethod
    def _suggest(cls, site, terms):
        layout = site.problem.admissible.layout
        if layout.any(site.problem.admissible.lower[site.entries] <= 0):
            return None
        return Suggestion("it is positive", [{"entropy": layout.max(site.x[site.entries])}])

    @classmethod
    def _from_weights(cls, weights, control):
        return cls(weights[0]["entropy"]) if "entropy" in weights[0] else None
