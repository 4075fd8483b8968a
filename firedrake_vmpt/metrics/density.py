"""`Density`: the curvature of the method of moving asymptotes (Svanberg, 1987)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pyadjoint import Control

from ..fem.controls import Field
from ..linalg.layout import Array
from ..method.asymptotes import ASYMPTOTE
from ..method.quasi_newton import has_positive_curvature
from .base import BaseMetric, Block, Site, Suggestion, WeightedBase, Weights, masses
from .prior import LocalTerms

# Each entry of j' counts with this fraction of the mean on top, or it would jump between bounds.
LEAST_SLOPE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Density(WeightedBase):
    """a(p, y) = weight·Σᵢ 2(gᵢ + hᵢ + ḡᵢ/10)/dᵢ·pᵢyᵢ, for a density in a box or on the simplex.

    Here gᵢ is the size of an entry of j'(φ), and ḡ the mean of g spread by the nodal volumes. h
    adds up the sizes of the nonlinear constraints' derivatives, and has the same sum as g, since at
    a solution they balance j'. dᵢ is the distance to the bound that lies uphill, plus half the
    distance between the bounds. That is modelled on Svanberg's curvature, with fixed asymptotes.

    Under nonlinear constraints, and with the weight 1, a grey design's first steps are MMA's own.
    """

    def _blocks(self, site: Site) -> list[Block]:
        admissible = site.problem.admissible
        widths = site.once(_widths)
        own = site.entries
        gradient = _slopes(site, site.evaluate().gradient, np.max)
        means = _mean_densities(site, np.abs(gradient))
        floor = LEAST_SLOPE * site.once_per_space(masses)
        sizes = np.abs(gradient) + means * (_constraint_slopes(site) + floor)
        below = site.x[own] - admissible.lower[own]
        above = admissible.upper[own] - site.x[own]
        distances = np.where(gradient <= 0, below, above) + ASYMPTOTE * widths
        return [2 * float(self.weight) * sizes / distances]

    def _is_stale(self, assembled: Site, site: Site) -> bool:
        return True

    def _allows_asymptotes(self) -> bool:
        """MMA has a curvature of its own, and would ignore a weight that the user has chosen."""
        return float(self.weight) == 1 and not self.adaptive

    def _pairs_to_keep(self, site: Site, s: Array, y: Array) -> float:
        """Where j is concave, j' grows by large factors, and the base outdates what was learned."""
        return math.inf if has_positive_curvature(site.problem.admissible.layout, s, y) else 0

    @classmethod
    def _suggest(cls, site: Site, terms: LocalTerms) -> Suggestion | None:
        if not _is_density(site, terms):
            return None
        return Suggestion("it is a scarce material between bounds", [{"density": 1.0}])

    @classmethod
    def _from_weights(cls, weights: Weights, control: Control) -> BaseMetric | None:
        return cls() if all(part.get("density") for part in weights) else None


def _slopes(site: Site, derivative: Array, level: Callable[..., Array]) -> Array:
    """Return a derivative, or each row of an array, on the control.

    On the simplex, that is its excess over the ``level`` of each node's phases.
    """
    slopes = []
    for field in site.fields:
        own = derivative[..., field.entries]
        if _is_on_simplex(site, field):
            phases = own.reshape(-1, field.width)
            own = (phases - level(phases, axis=1, keepdims=True)).reshape(own.shape)
        slopes.append(own)
    return np.concatenate(slopes, axis=-1)


def _constraint_slopes(site: Site) -> Array | float:
    """Return the sizes of the nonlinear constraints' derivatives, added up to a mean density of 1.

    Without them, the first step would empty every region where j' is small, and for good.
    """
    jacobian = site.evaluate().jacobian
    if not len(jacobian):
        return 0.0
    sizes = np.abs(_slopes(site, jacobian, np.mean))  # Their signs are arbitrary.
    totals = site.problem.admissible.layout.sum(sizes.sum(axis=1))
    combined = (1 / np.where(totals > 0, totals, np.inf)) @ sizes
    return np.asarray(combined / _mean_densities(site, combined))


def _is_on_simplex(site: Site, field: Field) -> bool:
    return any(block.entries is field.entries for block in site.problem.admissible.simplices)


def _is_density(site: Site, terms: LocalTerms) -> bool:
    """Tell whether a control is a scarce material, and j's local terms too weak to shape it.

    A material lies between bounds and changes the operator of a state equation. It is scarce if a
    constraint holds it, or if j has a price or a concave penalty for it.
    """
    if not terms.is_readable(site) or not _is_between_bounds(site):
        return False
    model = site.problem.model
    if model.prior is None or not model.prior.is_coefficient(site.control):
        return False
    admissible = site.problem.admissible
    rows = np.vstack([admissible.rows[:, site.entries], site.evaluate().jacobian[:, site.entries]])
    on_simplex = any(_is_on_simplex(site, field) for field in site.fields)
    has_budget = admissible.layout.any(rows) or on_simplex
    if not terms.is_curved(site):
        at = site.evaluate().evaluation
        return has_budget or model.prior_at(at).is_linear_in(site.control, at.prior_weights)
    if not terms.is_convex:
        return terms.gradient_term(site) is None
    (own,) = Density()._blocks(site)
    excess = np.sum(own - terms.diagonal[site.entries])
    return has_budget and bool(admissible.layout.sum(excess) > 0)


def _is_between_bounds(site: Site) -> bool:
    admissible = site.problem.admissible
    bounds = [admissible.lower[site.entries], admissible.upper[site.entries]]
    return not admissible.layout.any(np.isinf(bounds))


def _widths(site: Site) -> Array:
    """Return the distances between the bounds. Fixed entries get the mean of the others'."""
    if not _is_between_bounds(site):
        raise ValueError(
            f"Density needs a lower and an upper bound at every node of {site.name}, or a "
            "Simplex. Give bounds, or use L2 or H1 instead."
        )
    admissible = site.problem.admissible
    widths = admissible.upper[site.entries] - admissible.lower[site.entries]
    means = _mean_densities(site, widths * site.once_per_space(masses))
    return np.where(admissible.fixed[site.entries], means, widths)


def _mean_densities(site: Site, loads: Array) -> Array:
    """Return, at each entry, the mean density of its part's loads, or 1 in place of 0."""
    parts = site.problem.parts
    labels = parts.labels[site.entries]
    is_free = ~site.problem.admissible.fixed[site.entries]
    sums = [
        np.bincount(labels, values * is_free, len(parts.is_number))
        for values in (loads, site.once_per_space(masses))
    ]
    totals, volumes = site.problem.model.space.comm.allreduce(np.array(sums))
    return np.divide(totals, volumes, out=np.ones_like(totals), where=totals > 0)[labels]
