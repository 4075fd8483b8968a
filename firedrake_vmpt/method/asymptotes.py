"""The method of moving asymptotes (MMA; Svanberg, 1987), which lays out a grey design.

A design has many local minima, and its first steps choose among them. Steps that follow the
linearised constraints, as far as a line search allows, often choose badly. MMA puts in place of
each function f, be it j or a constraint, the convex and separable

    f(x + v) ≈ f(x) + Σᵢ pᵢ·vᵢ/(1 - vᵢ/dᵢ) - qᵢ·vᵢ/(1 + vᵢ/dᵢ),

where p and q are the positive and the negative part of f'. The asymptotes x ± d close in on an
entry that oscillates, and move away from one that keeps its direction. If no step meets the limits,
it lowers the worst relative violation, as one of ``sqp`` does.

There is no line search, and the merit may rise within limits. These steps are few, and the
convergence test does not rest on them.
"""

import bisect
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.optimize

from ..linalg.layout import EPSILON, Array
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.projection import DiagonalProjection
from .direction import ACCURATE, Direction
from .interfaces import Point
from .kkt import quotient
from .line_search import MOST_CHANGE
from .phase import Phase
from .sqp import (
    LEAST_SIZE,
    MOST_VIOLATION,
    MOVE_LIMIT,
    SQP,
    as_the_worst,
    move_limited,
    worst_violation,
)

# Asymptotes lie this fraction of the gap between the bounds away: here from the start, and in the
# metric `Density` from the bounds.
ASYMPTOTE = 0.5
# Svanberg's factors on d, for an entry that has kept its direction, and for one that has turned.
WIDENING, NARROWING = 1.2, 0.7
# Some designs stay grey, and after so many steps, quasi-Newton ones finish them sooner.
MOST_STEPS = 20
# A step that cannot meet the limits makes this fraction of the progress that it could, so that j
# still has a say in the layout.
PROGRESS = 0.9


@dataclass(frozen=True)
class Asymptotes:
    """What MMA remembers.

    Attributes
    ----------
    distances
        d.
    ceiling
        F at the first feasible iterate, and until then infinity.
    violation_cap
        The worst relative violation at the start, or twice the least so far if that is less.
    count
        The steps so far, those of SQP among them.
    """

    distances: Array
    last_step: Array
    ceiling: float
    violation_cap: float
    count: int = 0

    @classmethod
    def first(cls, phase: Phase, point: Point) -> Self | None:
        """Return None where MMA does not apply."""
        admissible = phase.problem.admissible
        if not isinstance(phase, SQP) or admissible.simplices:
            return None
        if not all(term.suits_asymptotes for term in point.terms):
            return None
        distances = ASYMPTOTE * (admissible.upper - admissible.lower)
        ceiling = _value_if_feasible(phase, point)
        return cls(distances, np.zeros_like(point.x), ceiling, _violation(phase, point))

    def accepts(self, phase: SQP, point: Point) -> bool:
        """Tell whether MMA's model has been good enough for a step to this point.

        It is far too flat beside a minimum. Under a limit on stress, it lets the design melt away.
        """
        allowed = max(self.violation_cap, MOST_VIOLATION)
        return phase.merit(point) < self.ceiling and _violation(phase, point) <= allowed

    def after(self, phase: Phase, point: Point, step: Array) -> Self | None:
        """Take in the step of any kind that has led to a point. Return None after the last."""
        if self.count + 1 >= MOST_STEPS or not isinstance(phase, SQP):
            return None
        trend = np.sign(step) * np.sign(self.last_step)
        factors = np.select([trend > 0, trend < 0], [WIDENING, NARROWING], 1.0)
        ceiling = self.ceiling if self.ceiling < np.inf else _value_if_feasible(phase, point)
        cap = min(self.violation_cap, 2 * _violation(phase, point))
        return type(self)(factors * self.distances, step, ceiling, cap, self.count + 1)

    def step(self, phase: SQP, point: Point, direction: Direction) -> Array | None:
        """Return MMA's step, if the layout is still open and that step is long enough to change it.

        The ``direction`` of SQP tells which limit of each constraint matters.
        """
        problem = phase.problem
        admissible = problem.admissible
        if not (_is_grey(admissible, point.x) or phase.is_relaxed):
            return None
        affine = move_limited(admissible, admissible.steps_from(point.x)).reduced()
        steps = affine.with_more_rows(
            admissible.restrict(point.jacobian),
            problem.lower - point.constraints,
            problem.upper - point.constraints,
        )
        nearer = np.where(-steps.row_lower < steps.row_upper, -1.0, 1.0)
        sides = np.where(direction.multipliers == 0, nearer, np.sign(direction.multipliers))
        slopes = np.vstack([admissible.restrict(point.gradient), sides[:, None] * steps.rows])
        rooms = np.where(sides > 0, steps.row_upper, -steps.row_lower)
        misses = np.pad(as_the_worst(problem, point, point.constraints), (len(affine.rows), 0))
        step = _relaxed_step(_Approximation(slopes, self.distances, affine), rooms, misses)
        short = MOVE_LIMIT / MOST_CHANGE * (admissible.upper - admissible.lower)
        if step is None or not admissible.layout.any(np.abs(step) > short):
            return None
        # The convex approximation of an affine equality falls a little short of it.
        nearest = DiagonalProjection(affine, direction.operator.diagonal)(step, step)
        return admissible.prolong(nearest.x) if nearest.is_admissible else None


def _violation(phase: SQP, point: Point) -> float:
    return worst_violation(phase.problem, point, point.constraints)


def _value_if_feasible(phase: SQP, point: Point) -> float:
    return np.inf if phase.is_violated(point).any() else point.value


def _is_grey(admissible: AdmissibleSet, x: Array) -> bool:
    """Tell whether most of the entries that can move are still between their bounds."""
    return 2 * admissible.free_count(x) > admissible.layout.count(~admissible.fixed)


class _Approximation:
    """The convex approximations of j and the constraints, whose derivatives are the ``slopes``.

    Each is divided by Σ|f'|·d, so that the multipliers are about 1.
    """

    def __init__(self, slopes: Array, distances: Array, box: AdmissibleSet) -> None:
        self._layout = layout = box.layout
        slopes = slopes * distances * ~box.fixed
        self._sizes = layout.sum(np.abs(slopes).sum(axis=1))
        slopes = quotient(slopes, self._sizes[:, None])
        # Without this, an entry that no function depends on would follow the rounding.
        least = np.sqrt(EPSILON) / layout.global_size
        self._rising = np.maximum(slopes, 0.0) + least
        self._falling = np.maximum(-slopes, 0.0) + least
        self._distances = distances
        self._box = (quotient(box.lower, distances), quotient(box.upper, distances))

    def minimiser(self, rooms: Array) -> Array | None:
        """Return the best step that raises each constraint by at most its room, if there is any.

        The dual function is concave, and its derivative is the constraints' excess.
        """
        # A constraint without a derivative is left out, as one without a limit is.
        rooms = np.where(self._sizes[1:] > 0, quotient(rooms, self._sizes[1:]), np.inf)
        rooms = np.minimum(rooms, 1 / EPSILON)

        def negative_dual(multipliers: Array) -> tuple[float, Array]:
            _, changes = self._at(multipliers)
            excesses = changes[1:] - rooms
            return -float(changes[0] + multipliers @ excesses), -excesses

        found = scipy.optimize.minimize(
            negative_dual,
            np.zeros(len(rooms)),
            jac=True,
            method="L-BFGS-B",
            bounds=[(0.0, 1 / np.sqrt(EPSILON))] * len(rooms),
            options={"ftol": 0.0, "gtol": np.sqrt(EPSILON)},
        )
        ratios, changes = self._at(found.x)
        return ratios * self._distances if np.all(changes[1:] <= rooms + ACCURATE) else None

    def _at(self, multipliers: Array) -> tuple[Array, Array]:
        """Return the Lagrangian's minimiser v/d = (√q - √p)/(√q + √p), and each function's rise."""
        weights = np.append(1.0, multipliers)
        p = np.sqrt(weights @ self._rising)
        q = np.sqrt(weights @ self._falling)
        ratios = np.clip((q - p) / (q + p), *self._box)
        changes = self._rising @ (ratios / (1 - ratios)) - self._falling @ (ratios / (1 + ratios))
        return ratios, self._layout.sum(changes)


def _relaxed_step(approximation: _Approximation, rooms: Array, misses: Array) -> Array | None:
    """Meet the limits, or else remove a little less of the ``misses`` than is possible."""

    def removing(fraction: float) -> Array | None:
        return approximation.minimiser(rooms + (1 - fraction) * misses)

    step = removing(1.0)
    if step is not None or not misses.any():
        return step
    fractions = PROGRESS ** np.arange(1, np.log(LEAST_SIZE) / np.log(PROGRESS))
    first = bisect.bisect_left(fractions, True, key=lambda f: removing(f) is not None)
    return removing(PROGRESS * fractions[first]) if first < len(fractions) else None
