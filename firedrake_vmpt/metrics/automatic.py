"""Fits a base metric to j.

The change in j' along a rough perturbation is fitted by c₀·L² + c₁·H¹. If c₁ explains little of
it, the base is L², weighted by the larger curvature along that and along a smooth perturbation.
"""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
from pyadjoint import Control

from .._internals import riesz_inner_product
from ..linalg.layout import Array
from ..linalg.operator import SparseMatrix
from ..problem.measures import length_scale
from ..problem.nodal import is_nodal, shaped_for
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.projection import project_nodes
from ..tape.controls import Field
from ..tape.model import Evaluation
from .base import SparseMetric
from .forms import block_diagonal, field_block, is_continuous
from .kinds import H1, L2, Euclidean, FormMetric
from .sparse import AssembledBase

# The perturbations' size, relative to the control's.
AMPLITUDE = 1e-2
# The least part of the response to the rough perturbation that H¹ must account for.
LEAST_SHARE = 0.3
# With more single numbers than this, they are probed together.
MOST_SEPARATE_NUMBERS = 6


@dataclass(frozen=True)
class Fit:
    """The weights of one control's metric, and whether a curvature of j was seen to set them."""

    l2: float
    h1: float = 0.0
    is_measured: bool = True

    def metric(self, control: Control) -> SparseMetric:
        """Return the metric, in the shape of the control's ``riesz_map`` if it has one."""
        if control.riesz_map is not None and isinstance(control.control, fd.Function):
            return _from_riesz_map(control.riesz_map, self.l2)
        return H1(self.h1, self.l2) if self.h1 else L2(self.l2)


def fit_metrics(start: Evaluation, admissible: AdmissibleSet, wanted: list[int]) -> dict[int, Fit]:
    """Fit the ``wanted`` controls. Those in the same space share their probes and their weights."""
    space = start.model.space
    numbers = [c for c in wanted if all(field.is_global for field in space.fields_of(c))]
    groups: dict[object, list[int]] = {}
    for index in wanted:
        control = space.controls[index]
        if index in numbers:
            key: object = index if len(numbers) <= MOST_SEPARATE_NUMBERS else None
        else:
            key = (control.control.function_space(), id(control.riesz_map))
        groups.setdefault(key, []).append(index)
    prober = _Prober(start, admissible)
    fits = {index: prober.fit(group) for group in groups.values() for index in group[:1]}
    return {index: fits[group[0]] for group in groups.values() for index in group}


class _Prober:
    def __init__(self, start: Evaluation, admissible: AdmissibleSet) -> None:
        self._model, self._space, self._layout = start.model, start.model.space, admissible.layout
        self._admissible, self._x = admissible, start.x
        self._value, self._gradient = start.value, start.gradient

    def fit(self, group: list[int]) -> Fit:
        space, layout = self._space, self._layout
        fields = [field for control in group for field in space.fields_of(control)]
        chosen = np.zeros(layout.size, bool)
        for field in fields:
            chosen[field.entries] = True
        chosen &= ~self._admissible.pinned
        if not layout.any(chosen):
            return Fit(1.0, is_measured=False)
        size = self._size(chosen)
        probes = self._probe(fields, chosen, AMPLITUDE * size)
        shape = [Fit(1.0).metric(control) for control in space.controls]
        norm = AssembledBase(space, shape, self._admissible, self._x).matrix
        curvatures = [layout.dot(p, y) / (norm.norm(p) ** 2 or np.inf) for p, y in probes]
        # Where j is nearly linear, this weight lets the first full step cross the bounds.
        pull = layout.sum([np.abs(self._gradient) @ chosen, norm.diagonal @ chosen])
        fallback = pull[0] / pull[1] / (6 * size)
        largest = np.max(np.abs(curvatures))
        if not largest > 1e-6 * fallback:
            return Fit(_rounded(fallback) if fallback > 0 else 1.0, is_measured=False)
        has_shape = any(space.controls[control].riesz_map is not None for control in group)
        if has_shape or not all(not f.is_global and is_continuous(f.space) for f in fields):
            return Fit(_rounded(largest))
        return self._blend(fields, chosen, norm, *probes[1]) or Fit(_rounded(largest))

    def _probe(self, fields: list[Field], chosen: Array, size: float) -> list[tuple[Array, Array]]:
        """Return a smooth and a rough step, each with the change in j' along it."""
        centre = self._off_the_bounds(chosen, size)
        gradient = self._gradient if centre is self._x else self._model.at(centre).gradient
        probes = []
        for is_rough in (False,) if all(f.is_global for f in fields) else (False, True):
            pattern = np.zeros(self._layout.size)
            for number, field in enumerate(fields):
                pattern[field.entries] = _pattern(field, is_rough, number)
            point = self._inside(centre + size * pattern * chosen)
            probes.append((point - centre, self._model.at(point).gradient - gradient))
        return probes

    def _blend(
        self, fields: list[Field], chosen: Array, mass: SparseMatrix, step: Array, change: Array
    ) -> Fit | None:
        """Return a fit with an H¹ part, if the rough probe shows one."""
        layout = self._layout
        stiffness = block_diagonal(
            self._space,
            [
                (f.entries, field_block(f, H1(), "") if f in fields else np.zeros(f.size))
                for f in self._space.fields
            ],
        )
        columns = np.array([mass(step), stiffness(step), change])
        gram = layout.sum(columns * chosen / mass.diagonal @ columns.T)
        lengths = np.sqrt(np.diag(gram))
        if not np.all(lengths > 0):
            return None
        gram /= np.outer(lengths, lengths)
        shares = np.linalg.lstsq(gram[:2, :2], gram[:2, 2], rcond=1e-10)[0]
        if shares[1] < LEAST_SHARE:
            return None
        h1 = shares[1] * lengths[2] / lengths[1]
        # Curvature that varies much in space, as a design's does, will also vary as the run goes
        # on. The update adds curvature more readily than it removes it, so that is left out.
        unexplained = np.sqrt(np.maximum(1 - shares @ gram[:2, 2], 0.0))
        l2 = (shares[0] - unexplained) * lengths[2] / lengths[0]
        return Fit(_rounded(max(l2, h1 / length_scale(fields[0].mesh) ** 2)), _rounded(h1))

    def _size(self, chosen: Array) -> float:
        """Guess how far the control may move, in its own units."""
        admissible, layout = self._admissible, self._layout
        width = layout.max((admissible.upper - admissible.lower)[chosen])
        slope = layout.dot(np.abs(self._gradient), chosen)
        present = layout.max(np.abs(self._x[chosen]))
        to_zero = abs(self._value) / slope if slope else 0.0  # The move that would cancel j.
        size = min(max(present, to_zero), 10 * present) if present else to_zero
        return min(width / 2, size or 1.0)

    def _off_the_bounds(self, chosen: Array, margin: float) -> Array:
        """Move inwards if the bounds would cut off most perturbations, and so smooth them."""
        admissible, x = self._admissible, self._x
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


def _pattern(field: Field, is_rough: bool, number: int) -> Array:
    """Return values in [-1, 1] that depend on the position alone, and not on the numbering."""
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


def _rounded(weight: float) -> float:
    return float(f"{weight:.2g}")


def _from_riesz_map(riesz_map: object, weight: float) -> SparseMetric:
    product = riesz_inner_product(riesz_map) if isinstance(riesz_map, fd.RieszMap) else riesz_map
    if isinstance(product, fd.Form):
        test, trial = product.arguments()
        scale = fd.Constant(weight)
        return FormMetric(lambda p, y, _: scale * fd.replace(product, {trial: p, test: y}))
    named = {"L2": L2(weight), "H1": H1(weight, weight), "l2": Euclidean(weight)}
    if str(product) not in named:
        raise ValueError(
            f'VMPT needs the inner product behind riesz_map={riesz_map!r}. Use "L2", "H1", '
            '"l2" or a RieszMap, or pass the form as metric=FormMetric(…).'
        )
    return named[str(product)]
