"""`Shape`: the elasticity of the mesh that a control displaces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyadjoint import Control

from ..linalg.layout import Array
from ..problem.problem import TapedProblem
from ..shape.elasticity import MeshStiffness
from ..shape.term import shape_term
from .base import BaseMetric, Block, Site, Suggestion, WeightedBase, Weights
from .prior import LocalTerms

# A long step, such as the first, strains the cells at the boundary by about this much.
LONG_STRAIN = 0.3


@dataclass(frozen=True, eq=False, repr=False)
class Shape(WeightedBase):
    """a(p, y) = weight·∫ μ·(ε(p):ε(y) + ω(p):ω(y)/10), on the mesh as the control has moved it.

    ε and ω are the symmetric and the skew part of the gradient. The mean of ε costs only 3% of
    what it would, and a shift by the mesh's length costs as much as a mean strain of 1.
    μ = (g/h)²/q has the geometric mean 1. Here h is a cell's size before the move, g ≥ 1 the factor
    by which it has grown or shrunk beside the others, and q its quality.
    """

    _wants_long_memory = True  # Or it forgets its stiff modes while it works on the corners.

    def _blocks(self, site: Site) -> list[Block]:
        block = _stiffness(site).matrix(site.evaluate().evaluation).copy()
        block.scale(float(self.weight))
        return [block]

    def _is_stale(self, assembled: Site, site: Site) -> bool:
        return True

    def _low_rank(self, site: Site) -> Array:
        rows = _stiffness(site).low_rank_correction(site.evaluate().evaluation)
        return np.asarray(np.sqrt(float(self.weight)) * rows)

    def _pairs_to_keep(self, site: Site, s: Array, y: Array) -> float:
        """A long step outdates what was learned on the earlier meshes."""
        strain = _stiffness(site).strain(site.evaluate().evaluation, s)
        return 1 if strain > LONG_STRAIN else math.inf

    @classmethod
    def _suggest(cls, site: Site, terms: LocalTerms) -> Suggestion | None:
        if not is_shape(site):
            return None
        return Suggestion("it is the displacement of its mesh", [{"shape": first_weight(site)}])

    @classmethod
    def _from_weights(cls, weights: Weights, control: Control) -> BaseMetric | None:
        return cls(weights[0]["shape"]) if weights[0].get("shape") else None


def is_shape(site: Site) -> bool:
    term = shape_term(site.problem)
    return term is not None and site.control in term.shapes


def with_shapes(problem: TapedProblem, bases: Sequence[BaseMetric | None]) -> TapedProblem:
    """Tell a problem which displacements stand for shapes: those with this base or the default."""
    term = shape_term(problem)
    if term is None:
        return problem
    shapes = [control for control in term.stiffnesses if isinstance(bases[control], Shape | None)]
    return problem.with_term(term.of_shapes(shapes))


def _stiffness(site: Site) -> MeshStiffness:
    term = shape_term(site.problem)
    if term is None or site.control not in term.stiffnesses:
        raise ValueError(
            "Shape needs a continuous vector field that moves its own mesh on the tape, as in "
            f"mesh.coordinates.assign(mesh.coordinates + move), and {site.name} is none. Use L2 "
            "or H1 for it."
        )
    return term.stiffnesses[site.control]


def first_weight(site: Site) -> float:
    """Return the weight at which the forces of j, or else of the constraints, cause a strain."""
    admissible = site.problem.admissible
    point = site.evaluate()
    stiffness = _stiffness(site)
    diagonal = stiffness.matrix(point.evaluation).getDiagonal()
    resistance = diagonal.array_r * stiffness.spacings()
    for forces in (point.evaluation.gradient, point.gradient, *point.jacobian):
        sizes = np.abs(forces * ~admissible.fixed)[site.entries]
        total = admissible.layout.sum(sizes.sum())
        if total > 0:
            return float(admissible.layout.dot(sizes, sizes / resistance) / total / LONG_STRAIN)
    return 1.0
