"""Finite-difference products with the Hessian of the Lagrangian (Nocedal and Wright, section 8.1).

    H·s ≈ y = L'(x + s) - L'(x),   for short s that keep the strongly active constraints.

A constraint is strongly active if its multiplier is not 0. One that is only weakly active allows
the directions to one side, so a probe may leave it. Together these make up the critical cone.
"""

from dataclasses import replace

import numpy as np

from ..linalg.layout import Array, round_off
from ..linalg.operator import Operator
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.projection import DiagonalProjection, project_nodes
from .direction import Direction
from .interfaces import Point
from .kkt import ConvergenceMeasure, quotient
from .parts import SERIES
from .quasi_newton import LEAST_CURVATURE, RitzPairs, bfgs
from .settings import MOST_ATTEMPTS, ROUNDING
from .steps import VISIBLE, Plan

# A probe goes this fraction of a field's variation, or of a number's largest step: far beyond the
# tolerance, and yet within the range in which F is a parabola.
FIELD_RADIUS, NUMBER_RADIUS = 1e-4, 1e-6
# A probe of the wrong length is changed by this factor.
RESCALING = 1e3
# Each probe costs an evaluation, so numbers beyond this many share them, as the fields of a series
# do. It also limits the probes of the search for a saddle.
MOST_PROBES = 40


def probe_radii(measure: ConvergenceMeasure) -> Array:
    """Return how far each part must be probed, to go well beyond a step like this one."""
    least = np.where(measure.parts.is_number, NUMBER_RADIUS, FIELD_RADIUS) * measure.scales
    radii = np.clip(VISIBLE**2 * measure.distances, least, measure.scales / VISIBLE)
    return np.asarray(np.maximum(radii, ROUNDING * measure.norms(measure.x)))


def resolves(radii: Array, measure: ConvergenceMeasure) -> bool:
    """Tell whether a step is well inside the probes. Noise in F' alone gives one radius."""
    return bool(np.all((VISIBLE * measure.distances <= radii) | (probe_radii(measure) <= radii)))


class HessianProbes:
    """The pairs (s, y) around a plan's iterate.

    Parameters
    ----------
    base
        The step of another metric. A bound counts as active only if both keep it.

    Attributes
    ----------
    face
        The directions that keep the strongly active constraints.
    is_one_sided
        Whether any constraint is only weakly active.
    is_complete
        False if F was not defined on either side of the iterate along some direction.
    """

    def __init__(self, plan: Plan, base: Direction, radii: Array) -> None:
        self._plan = plan
        self._phase = plan.state.phase
        self._point = plan.state.point
        self._parts = parts = plan.measure.parts
        self._problem = self._phase.problem
        for term in self._phase.terms(self._point):
            self._problem = term.for_probes(self._problem)
        self._base = base
        self._sparse = base.operator.sparse
        self._layout = base.operator.layout
        # A part that has never moved has only a guess for a scale, which its bounds may refute.
        admissible = self._phase.problem.admissible
        widths = parts.largest(admissible.upper - admissible.lower)
        longest = np.where(widths > 0, widths / VISIBLE**2, np.inf)
        has_moved = plan.measure.progress.largest_steps > 0
        self._radii = np.where(has_moved, radii, np.minimum(radii, longest))[parts.labels]
        diagonal = self._sparse.diagonal
        self._weights = diagonal / parts.sums(diagonal)[parts.labels] / self._radii**2
        self.face, self.is_one_sided = self._critical_subspace()
        self._onto_face = DiagonalProjection(self.face.reduced(), self._weights)
        self._axes: list[Array] = []
        self.steps: list[Array] = []
        self.changes: list[Array] = []
        self._scaled = base.operator.sparse_part()
        self._operator: Operator | None = None
        self._factors = np.full(len(parts.is_number), base.operator.scale)
        self.is_complete = True

    @property
    def factors(self) -> Array:
        """For each entry, its part's measured curvature over that of the metric's sparse matrix."""
        return np.asarray(self._factors[self._parts.labels])

    def measure_parts(self) -> None:
        """Probe each part by itself: along the base's step, or at random where that is 0."""
        labels = self._parts.labels
        sizes = self._plan.measure.norms(self._base.step)[labels]
        noise = self._phase.problem.random_vector
        noise = noise / self._plan.measure.norms(noise)[labels]
        directions = np.divide(self._base.step, sizes, out=noise.copy(), where=sizes > 0)
        ratios = np.full(len(self._parts.is_number), np.nan)
        for group in self._groups():
            if self.add(directions * self._radii * group[labels]):
                s = self.steps[-1]
                curvature, size = self._layout.sum([s @ self.changes[-1], s @ self._sparse(s)])
                if curvature != 0 and size > 0:
                    ratios[group] = abs(curvature) / size
        is_stiffer = (ratios > VISIBLE**2 * self._base.operator.scale) & ~self._parts.is_number
        # A base that is far too soft along its own step may be right along all else.
        if is_stiffer.any() and self.add(noise * self._radii * is_stiffer[labels]):
            s = self.steps[-1]
            at_random = quotient(
                *map(self._parts.sums, (s * self.changes[-1], s * self._sparse(s)))
            )
            supported = np.maximum(np.abs(at_random), self._base.operator.scale)
            ratios = np.where(is_stiffer, np.minimum(ratios, supported), ratios)
        is_known = np.isfinite(ratios)
        if is_known.any():
            self._factors = np.where(is_known, ratios, ratios[is_known].min())
            # With one factor for all, the matrix stays, and so does its preconditioner.
            self._scaled = Operator(self._sparse, float(self._factors[0]))
            if np.ptp(self._factors) > 0:
                self._scaled = Operator(self._sparse.scaled(self.factors))

    def add(self, direction: Array) -> bool:
        """Probe along what is new in a direction. Return whether that has given a pair."""
        size = self.norm(direction)
        if not 0 < size < np.inf:
            return False
        axis = self._new_part(direction / size)
        size = self.norm(axis)
        if size <= NUMBER_RADIUS:  # What is left is within the error of the earlier probes.
            return False
        end = self._probe(axis / size)
        if end is None:
            self.is_complete = False
            return False
        s, y = self._pair(end)
        # A direction that F ignores is left out, so that rounding cannot move the control along it.
        # It stays open to later probes: a·b is level along both axes, and yet has a saddle.
        if self._is_level(s, y):
            return False
        # What a bound has cut off this probe stays new. It would otherwise creep into later ones.
        taken = self._new_part(s)
        self._axes.append(taken / (self.norm(taken) or 1.0))
        self.steps.append(s)
        self.changes.append(y)
        self._operator = None
        return True

    def random_direction(self) -> Array:
        """Return the problem's random vector, turned inwards where a bound would cut a probe off.

        Otherwise the entries that one escape from a saddle has left behind would never be probed.
        """
        problem = self._phase.problem
        steps = problem.admissible.steps_from(self._point.x)
        inwards = 1.0 * (steps.lower > -self._radii) - (steps.upper < self._radii)
        noise = problem.random_vector
        return np.where(inwards == 0, noise, inwards * np.abs(noise))

    def operator(self) -> Operator:
        """Return a metric that has the size of the measured curvature."""
        if self._operator is None:
            base = self._scaled
            pairs = RitzPairs(base, self.steps, self.changes).pairs() if self.steps else None
            self._operator = base if pairs is None else bfgs(base, *pairs)
        return self._operator

    def softest_operator(self) -> Operator:
        """Return a metric with the least measured curvature in all directions.

        Its step is too long, if anything. It serves where the other is too badly conditioned.
        """
        base = self._scaled
        if not self.steps:
            return base
        values = RitzPairs(base, self.steps, self.changes).values
        return base.times(max(float(np.abs(values).min()), LEAST_CURVATURE))

    def norm(self, vector: Array) -> float:
        """Return the norm in which a probe has the length 1."""
        return float(np.sqrt(self._layout.dot(vector, self._weights * vector)))

    def _new_part(self, direction: Array) -> Array:
        """Project a direction onto the face, and make it orthogonal to the probes so far."""
        axis = self.face.prolong(self._onto_face(direction, np.zeros_like(direction)).x)
        for earlier in self._axes:
            axis = axis - self._layout.dot(earlier, self._weights * axis) * earlier
        return axis

    def _probe(self, axis: Array) -> Point | None:
        """Go far enough for y to stand out from rounding, but stay where F is a parabola.

        The scale of a part that has never moved is only a guess, so that length may be far off.
        """
        measure = self._plan.measure
        is_guess = not np.any(measure.norms(axis) * measure.progress.largest_steps)
        end = self._defined_end(axis)
        for _ in range(MOST_ATTEMPTS):
            if end is None:
                break
            lengths = measure.norms(axis)
            if not self.is_resolved(*self._pair(end)):
                if not is_guess and np.any(RESCALING * lengths > measure.scales):
                    break
                axis = RESCALING * axis
            elif is_guess and not self._is_parabola(end):
                axis = axis / RESCALING
                if np.all(lengths < RESCALING * ROUNDING * measure.norms(measure.x)):
                    break
            else:
                break
            other = self._defined_end(axis)
            if other is None or not self._layout.any(other.x != end.x):
                break
            end = other
        return end

    def _defined_end(self, axis: Array) -> Point | None:
        """Take the side that the bounds cut least, or else the other, or else go less far."""
        problem = self._problem
        x = self._point.x
        for length in (1.0, 1 / RESCALING):
            targets = (x + length * axis, x - length * axis)
            ends = [project_nodes(problem.admissible, self._weights, end)[0] for end in targets]
            if 2 * self.norm(ends[0] - x) < self.norm(ends[1] - x):
                ends.reverse()
            for end in map(problem.at, ends):
                if not self._layout.any(~np.isfinite(self._pair(end)[1])):
                    return end
        return None

    def _pair(self, end: Point) -> tuple[Array, Array]:
        y = self._phase.gradient_change(self._point, end, self._plan.direction)
        return end.x - self._point.x, y

    def is_resolved(self, s: Array, y: Array) -> bool:
        """Tell whether a change in F' stands out from its rounding."""
        rounding = ROUNDING * np.abs(self._phase.gradient(self._point))
        return self._layout.dot(np.abs(s), np.abs(y) - rounding) > 0

    def _is_parabola(self, end: Point) -> bool:
        """Tell whether the trapezoidal rule gives the change in F, as far as F can show."""
        s, y = self._pair(end)
        direction = self._plan.direction
        slope, curvature = self._layout.sum([s @ direction.lagrangian_gradient, s @ y])
        change = self._phase.lagrangian_change(self._point, end, direction)
        error = abs(change - slope - curvature / 2)
        return bool(error <= abs(curvature) / VISIBLE + VISIBLE * self._plan.measure.noise)

    def _is_level(self, s: Array, y: Array) -> bool:
        """Tell whether F has neither slope nor curvature along a probe, but for rounding."""
        gradient = self._phase.gradient(self._point)
        extent = np.abs(s) + np.abs(self._point.x) * (s != 0)
        slope, terms = self._layout.sum([s @ gradient, extent @ np.abs(gradient)])
        return bool(abs(slope) <= round_off(terms)) and not self.is_resolved(s, y)

    def _critical_subspace(self) -> tuple[AdmissibleSet, bool]:
        direction = self._plan.direction
        steps = self._phase.subproblem(self._point, direction.operator).steps
        is_active = (direction.step <= steps.lower) & (self._base.step <= steps.lower)
        is_active |= (direction.step >= steps.upper) & (self._base.step >= steps.upper)
        # A multiplier counts as 0 if it could not push its entry by a small part of a probe.
        diagonal = direction.operator.diagonal
        _, pushed = project_nodes(steps, diagonal, -direction.lagrangian_gradient / diagonal)
        depth = np.maximum(steps.lower - pushed, pushed - steps.upper)
        rounding = ROUNDING * np.abs(self._phase.gradient(self._point)) / diagonal
        is_slight = depth <= NUMBER_RADIUS * self._radii + rounding
        # Before any step, the metric has no scale to judge that by.
        is_slight |= self._plan.state.index == 0
        is_weak = is_active & ~steps.fixed & is_slight
        is_active = (is_active & ~is_weak) | (direction.at_kinks & self._base.at_kinks)
        is_active &= np.abs(direction.step) <= self._radii
        free = np.where(is_active, 0.0, np.inf)
        has_multiplier = steps.equalities | (direction.multipliers != 0)
        is_one_sided = self._layout.any(is_weak) or not has_multiplier.all()
        is_one_sided |= self._problem is not self._phase.problem
        steps = steps.with_rows(has_multiplier)
        for term in self._phase.terms(self._point):
            for normal in term.kink_normals(direction):
                steps = steps.with_more_rows(normal[None], 0.0, 0.0)
        zeros = np.zeros(len(steps.rows))
        face = replace(steps, lower=-free, upper=free, row_lower=zeros, row_upper=zeros)
        return face, is_one_sided

    def _groups(self) -> list[Array]:
        is_number = self._parts.is_number
        of_numbers = np.cumsum(is_number) % MOST_PROBES
        of_fields = MOST_PROBES + np.cumsum(~is_number) % SERIES
        places = np.where(is_number, of_numbers, of_fields)
        return [places == place for place in np.unique(places)]
