"""Measures j's curvature around an iterate, part by part, without trusting the metric's scale."""

from dataclasses import replace

import numpy as np

from ..linalg.layout import EPSILON, Array
from ..linalg.operator import Operator
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.projection import DiagonalProjection, project_nodes
from .direction import Direction
from .interfaces import Point
from .quasi_newton import bfgs, rayleigh_ritz
from .sqp import Phase
from .stopping import Gauge, round_off

# A probe goes this share of a field's variation, or of a number's longest step: far beyond the
# tolerance, and yet within the range in which j is a parabola.
FIELD_RADIUS, NUMBER_RADIUS = 1e-4, 1e-6
# It must go this many times beyond the optimum that it predicts, but at most this share.
BEYOND, WIDEST = 10, 0.1
# It also goes at least this many roundings of the entries, and must change j' by as many.
RESOLVED = 1e4
# If it does not, it is repeated this much longer, up to the part's whole reach.
GROWTH = 1e3
# Each probe costs an evaluation, so parts beyond these many share them.
MOST_FIELDS, MOST_NUMBERS = 12, 40
# A direction is new if this share of it is left beside the earlier ones.
NEW = 1e-6


def radii_for(gauge: Gauge) -> Array:
    """Return how far each part must be probed to judge a step like this one."""
    shares = np.where(gauge.parts.is_number, NUMBER_RADIUS, FIELD_RADIUS)
    radii = np.clip(BEYOND**2 * gauge.distances, shares * gauge.reaches, WIDEST * gauge.reaches)
    return np.asarray(np.maximum(radii, RESOLVED * EPSILON * gauge.sizes(gauge.x)))


def can_judge(radii: Array, gauge: Gauge) -> bool:
    """Noise in j' looks like a curvature that puts the optimum one radius away, at any radius."""
    return bool(np.all((BEYOND * gauge.distances <= radii) | (radii_for(gauge) <= radii)))


class Probes:
    """Changes in j' along the directions that the active constraints allow.

    Attributes
    ----------
    ratios
        For each part, j's curvature over that of the metric's sparse matrix.
    is_complete
        False if j was not defined on either side of the iterate along some direction.
    """

    def __init__(
        self, phase: Phase, point: Point, gauge: Gauge, base: Direction, radii: Array
    ) -> None:
        self._phase, self._point, self._gauge = phase, point, gauge
        self._sparse, self._layout = base.operator.sparse, base.operator.layout
        parts, direction = gauge.parts, gauge.direction
        self._radii = radii
        shares = self._sparse.diagonal / parts.sums(self._sparse.diagonal)[parts.labels]
        self._weights = shares / self._radii[parts.labels] ** 2
        self._onto_face = DiagonalProjection(self._face(direction, base), self._weights)
        self._axes: list[Array] = []
        self.is_complete = True
        self.steps: list[Array] = []
        self.changes: list[Array] = []
        self.ratios = np.full(len(parts.is_number), np.nan)
        # Where j' vanishes, any direction will do to look for negative curvature.
        sizes = gauge.sizes(base.step)[parts.labels]
        pull = np.divide(base.step, sizes, out=np.ones_like(sizes), where=sizes > 0)
        for group in self._groups():
            if self.add(pull * (self._radii * group)[parts.labels]):
                step, change = self.steps[-1], self.changes[-1]
                curvature, size = self._layout.sum([step @ change, step @ self._sparse(step)])
                self.ratios[group] = abs(curvature) / size if curvature and size > 0 else np.nan
        known = self.ratios[np.isfinite(self.ratios)]
        self.ratios[~np.isfinite(self.ratios)] = known.min() if len(known) else base.operator.scale

    def add(self, direction: Array) -> bool:
        """Probe along what is new in a direction. Return whether there was any."""
        size, origin = self._norm(direction), np.zeros_like(direction)
        if not 0 < size < np.inf:
            return False
        axis = self._onto_face(direction / size, origin).x
        for earlier in self._axes:
            axis = axis - self._layout.dot(earlier, self._weights * axis) * earlier
        if (size := self._norm(axis)) <= NEW:
            return False
        self._axes.append(axis / size)
        if (probe := self._probe(axis / size)) is None:
            self.is_complete = False
            return False
        step, change = probe
        # A direction that j ignores is left out, so that rounding cannot move the control along it.
        if self._is_level(step, change):
            return False
        self.steps.append(step)
        self.changes.append(change)
        return True

    def operator(self) -> tuple[Operator, Array | None]:
        """Return the metric that has the measured curvature, and a direction where that is < 0."""
        base = Operator(self._sparse.scaled(self.ratios[self._gauge.parts.labels]))
        if not self.steps:
            return base, None
        steps, changes, curvatures = rayleigh_ritz(base, self.steps, self.changes)
        downhill = steps[0] / self._norm(steps[0]) if curvatures[0] < 0 else None
        return bfgs(base, steps, changes), downhill

    def _is_level(self, step: Array, change: Array) -> bool:
        """Tell whether j has neither slope nor curvature along a probe, but for rounding."""
        gradient = self._phase.gradient(self._point)
        rounding = round_off(1.0) * np.abs(gradient)
        extent = np.abs(step) + np.abs(self._point.x) * (step != 0)
        slope, blur = self._layout.sum([step @ gradient, extent @ rounding])
        return bool(abs(slope) <= blur) and not self._layout.any(np.abs(change) > rounding)

    def _probe(self, axis: Array) -> tuple[Array, Array] | None:
        """Go far enough for the change in j' to stand out from rounding."""
        pull = np.abs(self._phase.gradient(self._point))
        probe = self._defined_probe(axis)
        while probe is not None:
            step, change = np.abs(probe)
            is_seen = self._layout.dot(step, change - RESOLVED * EPSILON * pull) > 0
            is_whole = np.any(GROWTH * self._gauge.sizes(axis) > self._gauge.reaches)
            if (
                is_seen
                or is_whole
                or (longer := self._defined_probe(axis := GROWTH * axis)) is None
            ):
                break
            probe = longer
        return probe

    def _defined_probe(self, axis: Array) -> tuple[Array, Array] | None:
        """Take the side that the bounds cut least, or else the other, or else go less far."""
        problem, point = self._phase.problem, self._point
        for length in (1.0, 1 / GROWTH):
            targets = (point.x + length * axis, point.x - length * axis)
            ends = [project_nodes(problem.admissible, self._weights, x)[0] for x in targets]
            if 2 * self._norm(ends[0] - point.x) < self._norm(ends[1] - point.x):
                ends.reverse()
            for end in ends:
                change = self._phase.gradient_change(point, problem.at(end), self._gauge.direction)
                if not self._layout.any(~np.isfinite(change)):
                    return end - point.x, change
        return None

    def _face(self, direction: Direction, base: Direction) -> AdmissibleSet:
        """Return the directions that keep the limits which both metrics hold."""
        steps = self._phase.subproblem(self._point, direction.operator).steps
        is_held = (direction.step <= steps.lower) & (base.step <= steps.lower)
        is_held |= (direction.step >= steps.upper) & (base.step >= steps.upper)
        is_held |= direction.at_kinks & base.at_kinks
        is_held &= np.abs(direction.step) <= self._radii[self._gauge.parts.labels]
        free = np.where(is_held, 0.0, np.inf)
        steps = steps.with_rows(steps.equalities | (direction.multipliers != 0))
        zeros = np.zeros(len(steps.rows))
        return replace(steps, lower=-free, upper=free, row_lower=zeros, row_upper=zeros)

    def _groups(self) -> list[Array]:
        is_number = self._gauge.parts.is_number
        of_numbers, of_fields = np.cumsum(is_number) % MOST_NUMBERS, np.cumsum(~is_number)
        places = np.where(is_number, of_numbers, MOST_NUMBERS + of_fields % MOST_FIELDS)
        return [places == place for place in np.unique(places)]

    def _norm(self, vector: Array) -> float:
        return float(np.sqrt(self._layout.dot(vector, self._weights * vector)))
