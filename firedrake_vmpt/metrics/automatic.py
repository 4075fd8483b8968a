"""Fits a base metric to j, for each control and each part of a mixed one.

A convex prior on the tape is the base, and a density gets its own. Otherwise the change in j' along
a rough perturbation is fitted by c₀·L² + c₁·H¹. If c₁ explains little of it, the base is L²,
weighted by the larger curvature along that and along a smooth perturbation.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import firedrake as fd
import numpy as np
from pyadjoint import Control

from ..compat import riesz_inner_product
from ..fem.controls import Field
from ..fem.measures import length_scale
from ..linalg.layout import Array
from ..linalg.operator import SparseMatrix
from ..method.curvature import MOST_FIELDS, MOST_NUMBERS
from ..problem.problem import TapedPoint, TapedProblem
from ..subproblem.preconditioner import LinearAlgebra
from .base import Choice, SparseMetric
from .forms import block_diagonal, field_block, is_continuous
from .kinds import H1, L2, Density, Euclidean, FormMetric, Prior, Shape
from .probing import Probe, Prober
from .reading import Reading
from .sparse import AssembledBase

# The least part of the response to the rough perturbation that H¹ must account for.
LEAST_SHARE = 0.3
# A prior is the base unless the rest of j has this many times its curvature on the rough probe,
# and responds with this cosine to the probe itself. Data on a state respond with smooth fields.
MOST_EXCESS, LOCAL = 10, 0.5
# On a very coarse mesh, the two responses can be parallel to within this.
COLLINEAR = 1e-10
# Where j is linear, the first step goes this many times the control's size, and so across bounds.
STRIDE = 6
# j counts as linear if its own curvature would allow a step that is this many times longer.
LINEAR = 1e6
# Controls that must share a probe do so only if their sizes are within about this factor.
ALIKE = 100
# Parts that share a probe share their weights too, unless their curvatures differ by this factor.
UNLIKE = 30


@dataclass(frozen=True)
class Fit:
    """One field's metric: the weights of L² and H¹, or else that of another base."""

    l2: float = 0.0
    h1: float = 0.0
    prior: float = 0.0
    density: float = 0.0
    shape: float = 0.0

    def rounded(self) -> "Fit":
        """Return weights to print. A run uses the exact ones, so that no unit changes it."""
        return Fit(*(float(f"{weight:.3g}") for weight in astuple(self)))


def fitted_metric(control: Control, fits: Sequence[Fit]) -> Choice:
    """Return the metric, in the shape of the control's ``riesz_map`` if it has one."""
    if _has_shape(control):
        return _from_riesz_map(control.riesz_map, fits[0].l2)
    if fits[0].shape:
        return Shape(fits[0].shape)
    if all(fit.prior for fit in fits):
        return Prior(max(fit.prior for fit in fits))
    if all(fit.density for fit in fits):
        return Density()
    metrics: list[Choice] = [H1(fit.h1, fit.l2) if fit.h1 else L2(fit.l2) for fit in fits]
    return metrics if len(set(fits)) > 1 else metrics[0]


class Fitter:
    """Turns the responses of j into weights.

    Attributes
    ----------
    factors
        For each entry, what its field's weights must be multiplied by: 1, unless the components
        of that field have different units.
    """

    def __init__(
        self, problem: TapedProblem, start: TapedPoint, wanted: list[int], algebra: LinearAlgebra
    ) -> None:
        self._wanted, controls = wanted, problem.model.space.controls
        unshaped = [control for control in wanted if not _has_shape(controls[control])]
        self._reading = Reading(problem, start, unshaped, algebra)
        self._start, self._given = (
            start,
            (start.x, problem.admissible.lower, problem.admissible.upper),
        )
        self._space, self._layout = problem.model.space, problem.admissible.layout
        self._parts = problem.parts
        self._prober = Prober(problem, start)
        self._sizes = self._prober.sizes
        self.factors = np.ones_like(start.x)
        shapes = [fitted_metric(control, [Fit(1.0)]) for control in self._space.controls]
        self._norm = AssembledBase(problem, shapes, start.x, lambda: start, algebra).matrix
        # What it costs to move all controls by their sizes. That gives c the scale of j.
        self._cost = self._layout.dot(np.abs(start.gradient), self._sizes)
        # A multiplier balances j', so the entries that j' pulls on show it best.
        masks = [self._sizes * (start.gradient != 0), self._sizes]
        shared, whole = self._layout.sum([np.abs(start.jacobian) @ mask for mask in masks])
        costs = np.where(shared > 0, shared, whole)
        self._prices = (self._cost or 1.0) / np.where(costs > 0, costs, np.inf)

    def fit(self) -> dict[int, list[Fit]]:
        wanted, plain = self._wanted, self._reading.densities
        fields = [field for control in wanted for field in self._space.fields_of(control)]
        fits = {id(field): Fit(density=1.0) for field in fields if field.control in plain}
        fields = [field for field in fields if field.control not in plain]
        if numbers := [field for field in fields if field.is_global]:
            probes = self._prober.probes(numbers)
            for group in self._series(numbers):
                fits |= dict.fromkeys(map(id, group), self._fit(group, probes))
        for group in self._groups([field for field in fields if not field.is_global]):
            fits |= dict.fromkeys(map(id, group), self._fit(group, self._prober.probes(group)))
        found = {c: [fits[id(field)] for field in self._space.fields_of(c)] for c in wanted}
        for control, parts in found.items():
            is_penalised = not self._reading.is_convex and not any(fit.h1 for fit in parts)
            if control in self._reading.materials and is_penalised:
                found[control] = parts = [Fit(density=1.0)] * len(parts)
            if isinstance(fitted_metric(self._space.controls[control], parts), Prior | Density):
                self.factors[self._space.entries_of(control)] = 1.0
        return found

    def _series(self, numbers: list[Field]) -> list[list[Field]]:
        """Fit each number by itself. Beyond some count, those that look alike are a time series."""
        if len(numbers) <= MOST_NUMBERS:
            return [[number] for number in numbers]
        groups: dict[object, list[Field]] = defaultdict(list)
        for number in numbers:
            given = np.abs([v[number.entries] for v in self._given])
            size = self._layout.max(given[np.isfinite(given)])
            groups[round(np.log(size) / np.log(ALIKE)) if size > 0 else None].append(number)
        return list(groups.values())

    def _groups(self, fields: list[Field]) -> list[list[Field]]:
        """Probe each field by itself. Beyond some number, those that look alike go together."""
        groups: dict[object, list[Field]] = defaultdict(list)
        for field in fields:
            control = self._space.controls[field.control]
            key: object = (field.control, 0 if _has_shape(control) else field.part)
            if len(fields) > MOST_FIELDS:
                size = max(self._layout.max(self._sizes[field.entries]), np.finfo(float).tiny)
                key = (field.space, id(control.riesz_map), round(np.log(size) / np.log(ALIKE)))
            groups[key].append(field)
        return list(groups.values())

    def _fit(self, fields: list[Field], probes: list[Probe]) -> Fit:
        layout, start, chosen = self._layout, self._start, self._prober.movable(fields)
        if not layout.any(chosen):
            return Fit(1.0)
        sizes = self._sizes * chosen
        pull = layout.dot(np.abs(start.gradient), sizes)
        pull = pull or layout.dot(self._prices @ np.abs(start.jacobian), sizes) or self._cost
        linear = pull / layout.dot(self._norm.diagonal, sizes**2) / STRIDE
        pairs = [self._response(probe, chosen, linear) for probe in probes]
        prior = self._prior_weight(chosen, pairs)
        if prior and all(len(self._space.fields_of(field.control)) == 1 for field in fields):
            return Fit(prior=prior)
        # The other parts of a mixed control may have no prior, and then the weights are needed.
        return replace(self._weights(fields, chosen, pairs, linear), prior=prior)

    def _weights(
        self, fields: list[Field], chosen: Array, pairs: list[tuple[Array, Array]], linear: float
    ) -> Fit:
        is_series = len(fields) > 1 and fields[0].is_global  # One probe mixes up its members.
        if pairs and not is_series:
            roots = np.sqrt(self._balance(chosen, *pairs[0]))
            pairs = [(step * roots, change / roots) for step, change in pairs]
        largest = max((self._curvature(*pair) for pair in pairs), default=0.0)
        if not LINEAR * largest > linear:
            return Fit(linear or 1.0)
        is_shaped = any(_has_shape(self._space.controls[field.control]) for field in fields)
        if is_shaped or len(pairs) < 2 or not all(is_continuous(field.space) for field in fields):
            return Fit(largest)
        return self._blend(fields, chosen, self._norm, *pairs[1]) or Fit(largest)

    def _prior_weight(self, chosen: Array, pairs: list[tuple[Array, Array]]) -> float:
        """Return j's curvature over the prior's on the smooth probe, or 0 if it is no base."""
        reading = self._reading
        if not reading.is_convex or len(pairs) < 2:
            return 0.0
        if self._layout.any(chosen & ~reading.is_reached & (pairs[1][1] != 0)):
            return 0.0
        steps, changes = np.array(pairs).transpose(1, 0, 2)
        images = np.array([reading.hessian(step) for step in steps])
        others, masses = (changes - images) * chosen, self._norm.diagonal
        terms = [steps * images, steps * others, steps**2 * masses, others**2 / masses]
        own, rest, sizes, pulls = np.abs(self._layout.sum(np.sum(terms, axis=2)))
        is_outweighed = rest[1] > max(MOST_EXCESS * own[1], LOCAL * np.sqrt(sizes[1] * pulls[1]))
        return 0.0 if is_outweighed or not own[0] else float(1 + rest[0] / own[0])

    def _response(self, probe: Probe, chosen: Array, linear: float) -> tuple[Array, Array]:
        """Return a probe's step and the change in j', or in the constraints' where j is linear."""
        centre, point = probe
        step, change = (point.x - centre.x) * chosen, point.gradient - centre.gradient
        if LINEAR * self._curvature(step, change) > linear:
            return step, change
        bends = point.jacobian - centre.jacobian
        return step, self._prices * np.sign(self._layout.sum(bends @ step)) @ bends

    def _balance(self, chosen: Array, step: Array, change: Array) -> Array:
        """Note and return the factors that make the curvatures of very unlike parts alike."""
        bends = np.abs(self._parts.sums(step * change))
        squares = self._parts.sums(step * self._norm(step))
        is_seen = (bends > 0) & (squares > 0)
        curvatures = np.divide(bends, squares, out=np.zeros_like(bends), where=is_seen)
        if is_seen.any() and curvatures.max() > UNLIKE * curvatures[is_seen].min():
            factors = np.where(is_seen, curvatures / curvatures.max(), 1.0)
            self.factors[chosen] = factors[self._parts.labels][chosen]
        return np.where(chosen, self.factors, 1.0)

    def _curvature(self, step: Array, change: Array) -> float:
        return abs(self._layout.dot(step, change)) / (self._norm.norm(step) ** 2 or np.inf)

    def _blend(
        self, fields: list[Field], chosen: Array, mass: SparseMatrix, step: Array, change: Array
    ) -> Fit | None:
        """Return a fit with an H¹ part, if the rough probe shows one."""
        layout, own_fields = self._layout, set(map(id, fields))
        stiffness = block_diagonal(
            self._space,
            [
                (f.entries, field_block(f, H1(), "") if id(f) in own_fields else np.zeros(f.size))
                for f in self._space.fields
            ],
        )
        columns = np.array([mass(step), stiffness(step), change, self._reading.hessian(step)])
        gram = layout.sum(columns * chosen / mass.diagonal @ columns.T)
        lengths = np.sqrt(np.diag(gram))
        if not np.all(lengths[:3] > 0):
            return None
        lengths[3] = lengths[3] or 1.0
        gram /= np.outer(lengths, lengths)
        shares, own = np.linalg.lstsq(gram[:2, :2], gram[:2, 2:], rcond=COLLINEAR)[0].T
        # A gradient term that is on the tape holds on any mesh, and from any start.
        if own[1] >= LEAST_SHARE:
            h1 = own[1] * lengths[3] / lengths[1]
        elif shares[1] >= LEAST_SHARE:
            h1 = shares[1] * lengths[2] / lengths[1]
        else:
            return None
        # Curvature that varies much in space, as a design's does, will also vary as the run goes
        # on. The update adds curvature more readily than it removes it, so that is left out.
        unexplained = np.sqrt(np.maximum(1 - shares @ gram[:2, 2], 0.0))
        l2 = (shares[0] - unexplained) * lengths[2] / lengths[0]
        return Fit(max(l2, h1 / length_scale(fields[0].mesh) ** 2), h1)


def _has_shape(control: Control) -> bool:
    return control.riesz_map is not None and isinstance(control.control, fd.Function)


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
