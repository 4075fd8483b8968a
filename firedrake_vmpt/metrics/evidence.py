"""What the tape and a few probes of j tell about the base that suits each control.

The change y in j' along a rough perturbation s is fitted by c₀·M·s + c₁·K·s, with the mass and the
stiffness matrix. If c₁ explains little of it, L² is weighted by the larger sᵀy/sᵀMs of that and of
a smooth perturbation.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..fem.controls import Field
from ..fem.measures import length_scale
from ..linalg.layout import Array
from ..linalg.operator import NegativeCurvatureError, SparseMatrix
from ..method.curvature import MOST_FIELDS, MOST_NUMBERS
from ..subproblem.preconditioner import LinearAlgebra
from .assembled import AssembledBase, block_diagonal, check_definite
from .base import Block, Site, Suggestion
from .density import Density, is_between_bounds
from .form import RieszMetric, has_riesz_map
from .prior import Prior, is_proper, shifted
from .probing import Probe, Prober
from .shape import shape_controls
from .sobolev import H1, L2, is_continuous

# The least part of the response to the rough perturbation that H¹ must account for.
LEAST_FRACTION = 0.3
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


class Evidence:
    """Answers the questions of the default's bases. It works only once it is asked.

    Attributes
    ----------
    controls
        Those that need a base.
    """

    def __init__(self, sites: Sequence[Site], controls: list[int], algebra: LinearAlgebra) -> None:
        self.problem = sites[0].problem
        self.controls = controls
        self._sites = sites
        self._algebra = algebra
        self._unknown = [c for c in controls if c not in shape_controls(self.problem)]

    def site(self, control: int) -> Site:
        return self._sites[control]

    def is_density(self, control: int) -> bool:
        """Tell whether a control is a material, and has no prior, or one without a gradient."""
        analysis = self._analysis
        if control in analysis.densities:
            return True
        if control not in analysis.materials or analysis.is_convex:
            return False
        return not any(part["h1"] for part in self.sobolev(control, "").weights)

    def prior_weights(self, control: int) -> list[float]:
        """Return, for each part, j's curvature over its prior's, or 0 if that is no base."""
        return [self._fits.weights[id(field)]["prior"] for field in self._sites[control].fields]

    def sobolev(self, control: int, reason: str) -> Suggestion:
        site = self._sites[control]
        fitted = [self._fits.weights[id(field)] for field in site.fields]
        weights = [{"l2": part["l2"], "h1": part["h1"]} for part in fitted]
        return Suggestion(reason, weights, self._fits.factors[site.entries])

    @cached_property
    def _analysis(self) -> "_TapeAnalysis":
        controls = self.problem.model.space.controls
        readable = [c for c in self._unknown if not has_riesz_map(controls[c])]
        return _TapeAnalysis(self._sites, readable, self._algebra)

    @cached_property
    def _fits(self) -> "_Fits":
        probed = [c for c in self._unknown if c not in self._analysis.densities]
        return _Fits(self._sites, probed, self._analysis, self._algebra)


class _TapeAnalysis:
    """Finds priors and densities among some controls, without probes.

    Attributes
    ----------
    hessian
        That of the terms of j which the state does not reach, as `Prior` has it.
    curved
        The controls in which those terms are curved.
    is_reached
        Likewise, the entries.
    is_convex
        Whether that Hessian is positive definite on the admissible directions.
    materials
        The controls that lie between bounds, and change the operator of a state equation.
    densities
        Those of them that no prior shapes.
    """

    def __init__(self, sites: Sequence[Site], controls: list[int], algebra: LinearAlgebra) -> None:
        model = sites[0].problem.model
        fields = [c for c in controls if not any(field.is_global for field in sites[c].fields)]
        readable = fields if fields and model.prior is not None else []
        self.is_reached: Array = np.zeros(model.space.layout.size, bool)
        self.curved: set[int] = set()
        blocks: list[Block] = []
        for site in sites:
            matrix = Prior()._hessian(site) if site.control in readable else None
            if matrix is not None and is_proper(matrix):
                self.curved.add(site.control)
                self.is_reached[site.entries] = matrix.getDiagonal().array_r != 0
                blocks.append(shifted(matrix, site))
            else:
                blocks.append(np.zeros_like(site.x[site.entries]))
        self.hessian = block_diagonal(model.space, blocks)
        self.is_convex = bool(self.curved) and self._is_definite(sites[0], algebra)
        self.materials = [
            control
            for control in readable
            if is_between_bounds(sites[control])
            and model.prior_at(sites[control].evaluate().evaluation).is_coefficient(control)
        ]
        self.densities = [
            c for c in self.materials if c not in self.curved or self._is_design(sites[c])
        ]

    def _is_design(self, site: Site) -> bool:
        """Tell whether a control has a budget, and a convex prior that is too weak to matter."""
        admissible = site.problem.admissible
        rows = np.vstack([admissible.rows, site.evaluate().jacobian])[:, site.entries]
        if not self.is_convex or not admissible.layout.any(rows):
            return False
        (own,) = Density()._blocks(site)
        return bool(admissible.layout.sum(np.sum(own - self.hessian.diagonal[site.entries])) > 0)

    def _is_definite(self, site: Site, algebra: LinearAlgebra) -> bool:
        steps = site.problem.admissible.steps_from(site.x)
        diagonal = self.hessian.petsc.getDiagonal().array
        if steps.layout.any(diagonal < 0):
            return False
        lower, upper = (np.where(diagonal, bound, 0.0) for bound in (steps.lower, steps.upper))
        try:
            check_definite(self.hessian, replace(steps, lower=lower, upper=upper), algebra)
        except NegativeCurvatureError:
            return False
        return True


class _Fits:
    """Turns the responses of j into weights.

    Attributes
    ----------
    weights
        Those of "l2", "h1" and "prior", by the id of each field.
    factors
        For each entry, what its field's weights must be multiplied by: 1, unless the components
        of that field have different units.
    """

    def __init__(
        self,
        sites: Sequence[Site],
        controls: list[int],
        analysis: _TapeAnalysis,
        algebra: LinearAlgebra,
    ) -> None:
        problem = sites[0].problem
        self._analysis = analysis
        self._start = start = sites[0].evaluate()
        self._given = (start.x, problem.admissible.lower, problem.admissible.upper)
        self._space = problem.model.space
        self._layout = problem.admissible.layout
        self._parts = problem.parts
        self._prober = Prober(problem, start)
        self._sizes = self._prober.sizes
        self.factors = np.ones_like(start.x)
        norms = [RieszMetric._from_weights([{"l2": 1}], c) or L2() for c in self._space.controls]
        self._norm = AssembledBase(norms, sites, algebra).matrix
        # What it costs to move all controls by their sizes. That gives c the scale of j.
        self._cost = self._layout.dot(np.abs(start.gradient), self._sizes)
        # A multiplier balances j', so the entries that j' pulls on show it best.
        masks = [self._sizes * (start.gradient != 0), self._sizes]
        shared, whole = self._layout.sum([np.abs(start.jacobian) @ mask for mask in masks])
        costs = np.where(shared > 0, shared, whole)
        self._prices = (self._cost or 1.0) / np.where(costs > 0, costs, np.inf)

        self.weights: dict[int, dict[str, float]] = {}
        fields = [field for control in controls for field in sites[control].fields]
        numbers = [field for field in fields if field.is_global]
        probes = self._prober.probes(numbers) if numbers else []
        for group in self._series(numbers):
            self.weights |= dict.fromkeys(map(id, group), self._fit(group, probes))
        for group in self._groups([field for field in fields if not field.is_global]):
            fit = self._fit(group, self._prober.probes(group))
            self.weights |= dict.fromkeys(map(id, group), fit)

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
            key: object = (field.control, 0 if has_riesz_map(control) else field.part)
            if len(fields) > MOST_FIELDS:
                size = max(self._layout.max(self._sizes[field.entries]), np.finfo(float).tiny)
                key = (field.space, id(control.riesz_map), round(np.log(size) / np.log(ALIKE)))
            groups[key].append(field)
        return list(groups.values())

    def _fit(self, fields: list[Field], probes: list[Probe]) -> dict[str, float]:
        layout = self._layout
        start = self._start
        chosen = self._prober.movable(fields)
        if not layout.any(chosen):
            return {"l2": 1.0, "h1": 0.0, "prior": 0.0}
        sizes = self._sizes * chosen
        pull = layout.dot(np.abs(start.gradient), sizes)
        pull = pull or layout.dot(self._prices @ np.abs(start.jacobian), sizes) or self._cost
        linear = pull / layout.dot(self._norm.diagonal, sizes**2) / STRIDE
        pairs = [self._response(probe, chosen, linear) for probe in probes]
        prior = self._prior_weight(chosen, pairs)
        if prior and all(len(self._space.fields_of(field.control)) == 1 for field in fields):
            return {"l2": 0.0, "h1": 0.0, "prior": prior}
        # The other parts of a mixed control may have no prior, and then the weights are needed.
        l2, h1 = self._weights(fields, chosen, pairs, linear)
        return {"l2": l2, "h1": h1, "prior": prior}

    def _weights(
        self, fields: list[Field], chosen: Array, pairs: list[tuple[Array, Array]], linear: float
    ) -> tuple[float, float]:
        is_series = len(fields) > 1 and fields[0].is_global  # One probe mixes up its members.
        if pairs and not is_series:
            roots = np.sqrt(self._balance(chosen, *pairs[0]))
            pairs = [(step * roots, change / roots) for step, change in pairs]
        largest = max((self._curvature(*pair) for pair in pairs), default=0.0)
        if not LINEAR * largest > linear:
            return linear or 1.0, 0.0
        is_shaped = any(has_riesz_map(self._space.controls[field.control]) for field in fields)
        if is_shaped or len(pairs) < 2 or not all(is_continuous(field.space) for field in fields):
            return largest, 0.0
        return self._blend(fields, chosen, self._norm, *pairs[1]) or (largest, 0.0)

    def _prior_weight(self, chosen: Array, pairs: list[tuple[Array, Array]]) -> float:
        """Return j's curvature over the prior's on the smooth probe, or 0 if it is no base."""
        analysis = self._analysis
        if not analysis.is_convex or len(pairs) < 2:
            return 0.0
        if self._layout.any(chosen & ~analysis.is_reached & (pairs[1][1] != 0)):
            return 0.0
        steps, changes = np.array(pairs).transpose(1, 0, 2)
        images = np.array([analysis.hessian(step) for step in steps])
        others = (changes - images) * chosen
        masses = self._norm.diagonal
        terms = [steps * images, steps * others, steps**2 * masses, others**2 / masses]
        own, rest, sizes, pulls = np.abs(self._layout.sum(np.sum(terms, axis=2)))
        is_outweighed = rest[1] > max(MOST_EXCESS * own[1], LOCAL * np.sqrt(sizes[1] * pulls[1]))
        return 0.0 if is_outweighed or not own[0] else float(1 + rest[0] / own[0])

    def _response(self, probe: Probe, chosen: Array, linear: float) -> tuple[Array, Array]:
        """Return a probe's step and the change in j', or in the constraints' where j is linear."""
        centre, point = probe
        step = (point.x - centre.x) * chosen
        change = point.gradient - centre.gradient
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
    ) -> tuple[float, float] | None:
        """Return a fit with an H¹ part, if the rough probe shows one."""
        layout = self._layout
        own_fields = set(map(id, fields))
        stiffness = block_diagonal(
            self._space,
            [
                H1()._block(f, "") if id(f) in own_fields else np.zeros(f.size)
                for f in self._space.fields
            ],
        )
        columns = np.array([mass(step), stiffness(step), change, self._analysis.hessian(step)])
        gram = layout.sum(columns * chosen / mass.diagonal @ columns.T)
        lengths = np.sqrt(np.diag(gram))
        if not np.all(lengths[:3] > 0):
            return None
        lengths[3] = lengths[3] or 1.0
        gram /= np.outer(lengths, lengths)
        shares, own = np.linalg.lstsq(gram[:2, :2], gram[:2, 2:], rcond=COLLINEAR)[0].T
        # A gradient term that is on the tape holds on any mesh, and from any start.
        if own[1] >= LEAST_FRACTION:
            h1 = own[1] * lengths[3] / lengths[1]
        elif shares[1] >= LEAST_FRACTION:
            h1 = shares[1] * lengths[2] / lengths[1]
        else:
            return None
        # Curvature that varies much in space, as a design's does, will also vary as the run goes
        # on. The update adds curvature more readily than it removes it, so that is left out.
        unexplained = np.sqrt(np.maximum(1 - shares @ gram[:2, 2], 0.0))
        l2 = (shares[0] - unexplained) * lengths[2] / lengths[0]
        return max(l2, h1 / length_scale(fields[0].mesh) ** 2), h1
