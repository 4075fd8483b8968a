"""Evaluates j at small perturbations of the start, within the bounds and the simplex."""

from dataclasses import replace

import firedrake as fd
import numpy as np

from ..fem.controls import Field
from ..fem.nodal import is_nodal, shaped_for
from ..linalg.layout import Array, round_off
from ..problem.problem import TapedPoint, TapedProblem
from ..subproblem.projection import project_nodes

# The perturbations' size, relative to the control's.
AMPLITUDE = 1e-2
# A perturbation over which j is far from a parabola is shortened by this factor, a few times.
SHRINKING, MOST_SHRINKINGS = 30, 4
# That is so if j' changes by more than itself, and the trapezoidal rule misses by this share.
BENT = 0.2
# A start of 0, or of nearly 0, says little about a control's size. j may show up to this much more.
UNDERSTATED = 10

# A point, and a perturbation of it.
Probe = tuple[TapedPoint, TapedPoint]


class Prober:
    """Finds perturbations over which j is a parabola.

    Attributes
    ----------
    sizes
        For each entry, a guess at how far it may move.
    """

    def __init__(self, problem: TapedProblem, start: TapedPoint) -> None:
        self._problem = problem
        self._start = start
        self._admissible = problem.admissible
        self._layout = problem.admissible.layout
        parts = problem.parts
        movable = np.flatnonzero(~self._admissible.fixed)
        movable = movable[np.argsort(parts.labels[movable], kind="stable")]
        ends = np.searchsorted(parts.labels[movable], np.arange(1, len(parts.is_number)))
        self.sizes = np.array([self._size(own) for own in np.split(movable, ends)])[parts.labels]

    def probes(self, fields: list[Field]) -> list[Probe]:
        """Return a smooth perturbation of the fields and, unless they are numbers, a rough one."""
        is_global = fields[0].is_global
        chosen = self.movable(fields)
        probes = []
        if not self._layout.any(chosen):
            return []
        size = AMPLITUDE * self.sizes * chosen
        x = self._start.x if is_global else self._off_the_bounds(chosen, size)
        centre = self._start if x is self._start.x else self._evaluated(x) or self._start
        for is_rough in (False,) if is_global else (False, True):
            shape = np.zeros(self._layout.size)
            for number, field in enumerate(fields):
                shape[field.entries] = pattern(field, is_rough, number)
            if is_global:  # A number on a bound can only go one way.
                shape *= np.where(self._inside(x + size * shape) == x, -1, 1)
            for _ in range(MOST_SHRINKINGS):
                point = self._evaluated(self._inside(centre.x + size * shape))
                if point is not None and self._is_parabola(centre, point):
                    break
                size = size / SHRINKING
            probes += [] if point is None else [(centre, point)]
        return probes

    def _evaluated(self, x: Array) -> TapedPoint | None:
        point = self._problem.at(x)
        is_undefined = self._layout.any(~np.isfinite(point.gradient))
        return None if is_undefined or self._layout.any(~np.isfinite(point.jacobian)) else point

    def _is_parabola(self, centre: TapedPoint, point: TapedPoint) -> bool:
        step = point.x - centre.x
        change = point.gradient - centre.gradient
        terms = [centre.gradient @ step, change @ step, np.abs(centre.gradient) @ np.abs(step)]
        slope, bend, pull = self._layout.sum(terms)
        misfit = abs(
            point.evaluation.value - centre.evaluation.value - slope - bend / 2
        ) - round_off(centre.value)
        return not (0 < pull < abs(bend) and misfit > BENT * abs(bend) / 2)

    def movable(self, fields: list[Field]) -> Array:
        chosen = np.zeros(self._layout.size, bool)
        for field in fields:
            chosen[field.entries] = ~self._admissible.fixed[field.entries]
        return chosen

    def _size(self, chosen: Array) -> float:
        """Guess how far the entries of these numbers may move, in their own units."""
        admissible = self._admissible
        layout = self._layout
        start = self._start
        if not layout.any(len(chosen)):
            return 0.0
        width = layout.max(admissible.upper[chosen] - admissible.lower[chosen])
        present = layout.max(np.abs(start.x[chosen]))
        slopes = layout.sum(
            np.abs([start.gradient[chosen], *start.jacobian[:, chosen]]).sum(axis=1)
        )
        values = np.abs([start.value, *start.constraints])
        # The move that would cancel j, or else a constraint.
        to_zero = next((v / s for v, s in zip(values, slopes, strict=True) if v and s), 0.0)
        size = min(max(present, to_zero), UNDERSTATED * present) if present else to_zero
        return float(min(width / 2, size or 1.0))

    def _off_the_bounds(self, chosen: Array, margin: Array) -> Array:
        """Move inwards if the bounds would cut off most perturbations, and so smooth them."""
        admissible = self._admissible
        x = self._start.x
        room = np.minimum(x - admissible.lower, admissible.upper - x)
        if self._layout.count(chosen & (room < margin)) <= self._layout.count(chosen) / 2:
            return x
        margins = np.minimum(margin, (admissible.upper - admissible.lower) / 4) * chosen
        narrower = replace(
            admissible, lower=admissible.lower + margins, upper=admissible.upper - margins
        )
        return self._inside(project_nodes(narrower, np.ones_like(x), x)[0])

    def _inside(self, x: Array) -> Array:
        return project_nodes(self._admissible, np.ones_like(x), x)[0]


def pattern(field: Field, is_rough: bool, number: int) -> Array:
    """Return values in [-1, 1] that depend on the position alone, and not on the numbering.

    The constants are arbitrary. They only keep the patterns free of any symmetry.
    """
    if field.is_global:
        return np.cos(2.0 * (number + np.arange(field.size)))
    mesh = field.mesh
    corners = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    lows = np.min(mesh.comm.allgather(corners.min(axis=0, initial=np.inf)), axis=0)
    highs = np.max(mesh.comm.allgather(corners.max(axis=0, initial=-np.inf)), axis=0)
    if is_nodal(field):
        components = [fd.SpatialCoordinate(mesh)[axis] for axis in range(len(lows))]
        places = [
            field.read(fd.Function(field.space).interpolate(shaped_for(field, [c] * field.width)))
            for c in components
        ]
        points = (np.column_stack(places) - lows) / np.where(highs > lows, highs - lows, 1.0)
    else:
        points = np.random.default_rng(mesh.comm.rank).random((field.size, len(lows)))
    phase = 2.0 * (np.arange(field.size) % field.width) + 0.7 * number
    if is_rough:
        scramble = points @ np.sqrt([2.0, 3.0, 5.0])[: len(lows)] + (points**2).sum(axis=1)
        return np.sin(1e5 * scramble + phase)
    return np.prod(np.sin(2 * np.pi * points + 0.5), axis=1) * np.cos(phase + 0.3)
