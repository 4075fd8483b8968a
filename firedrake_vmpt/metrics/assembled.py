"""The base metrics of all controls, as one block-diagonal matrix."""

import copy
from collections.abc import Hashable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache
from typing import Self, cast

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc

from ..fem.controls import ControlSpace
from ..fem.nodal import component_masks
from ..fem.placement import placed
from ..linalg.layout import EPSILON, Array, everywhere, owned_rows, round_off, significant_rows
from ..linalg.operator import NegativeCurvatureError, Operator, SparseMatrix
from ..problem.problem import TapedPoint
from ..subproblem.admissible import SUM_ROUND_OFF, AdmissibleSet
from ..subproblem.face import Face
from ..subproblem.face_solver import FaceSolver
from ..subproblem.preconditioner import LinearAlgebra
from ..subproblem.quadratic import Quadratic
from .adaptive import Fit, Images, first_fit, refitted
from .base import BaseMetric, Block, Site, assembled, constants, is_continuous, masses, sobolev_form
from .updates import Memory

# Relative to the diagonal, a product or a residual of this size is rounding.
ROUNDING = 4 * SUM_ROUND_OFF
# What is added to make a Hessian definite exceeds the need by this fraction.
MARGIN = 1e-2


class AssembledBase:
    """Keeps the last matrix, and assembles another when a base says that it is stale.

    Its memory holds vectors: ``factors`` on the curvature of the bases that are not adaptive, and
    the weights of those that are, as `Fit` names them.
    """

    matrix: SparseMatrix
    _weighted: tuple[Memory, SparseMatrix] | None
    _on_constants: Array | None
    _is_outdated: bool

    def __init__(
        self, bases: Sequence[BaseMetric], sites: Sequence[Site], algebra: LinearAlgebra
    ) -> None:
        self._bases = list(bases)
        self._algebra = algebra
        self._space = sites[0].problem.model.space
        self._admissible = sites[0].problem.admissible
        self._parts = sites[0].problem.parts
        lengths = [site.entries.stop - site.entries.start for site in sites]
        self._adapts = np.repeat([base.adaptive for base in bases], lengths)
        self._has_prior = self._adapts & np.repeat([base._is_hessian for base in bases], lengths)
        self.is_adaptive = self._space.layout.any(self._adapts)
        self.is_all_adaptive = not self._space.layout.any(~self._adapts)
        allows_asymptotes = all(base._allows_asymptotes() for base in bases)
        self.allows_asymptotes = everywhere(self._space.layout.comm, allows_asymptotes)
        self._assemble(sites)
        seminorms = self._seminorms()
        for control in seminorms:
            diagonal = self.matrix.diagonal[sites[control].entries]
            self._bases[control] = bases[control]._with_l2(sites[control], diagonal)
        if seminorms:
            self._assemble(sites)
        if not all(base._is_surely_positive() for base in bases) and not self._is_definite():
            raise NegativeCurvatureError
        of_fields = [b for b, s in zip(bases, sites, strict=True) if not s.is_number]
        bounds = [base._lower_bound() or 0.0 for base in of_fields]
        self._lower_bound = max(bounds) if bounds and all(bounds) else None
        self._first: Memory = {}
        if self.is_adaptive:
            self._masses, self._stiffness = self._sobolev_matrices(bases)
            self._first = self._stored(self._first_fit(sites[0].evaluate()))

    def operator(self, point: TapedPoint, memory: Memory) -> Operator:
        """Return the base at a point, with the weights that the memory holds."""
        sites = self._sites_at(point)
        if self._is_outdated or self._is_stale(sites):
            self._assemble(sites)
        factors = self._factors(memory)
        if self._weighted is None or not self._is_same(memory, self._weighted[0]):
            self._weighted = (memory, self._with_weights(memory))
        bound = self._lower_bound and self._lower_bound / self._space.layout.max(factors)
        operator = Operator(self._weighted[1], lower_bound=bound)
        for base, site in zip(self._bases, sites, strict=True):
            own = base._low_rank(site)
            if own is not None:
                rows = np.zeros((len(own), len(point.x)))
                rows[:, site.entries] = own
                rows *= np.sqrt(factors)
                operator = operator.plus_low_rank(rows, -np.eye(len(rows)))
        return operator

    def prior_fraction(self, memory: Memory) -> float | None:
        """Return the least fraction of an adaptive base that is its prior, as constants show it.

        j may be that much softer than the metric, along directions that no step has taken.
        """
        layout = self._space.layout
        is_field = ~self._parts.is_number[self._parts.labels]
        if not layout.any(self._has_prior) or layout.any(is_field & ~self._has_prior):
            return None
        if self._on_constants is None:
            ones = np.concatenate([site.once_per_space(constants) for site in self._sites])
            terms = (ones * self.matrix(ones) * self._has_prior, ones**2 * self._masses)
            self._on_constants = np.abs(self._parts.sums_of(terms))
        prior, volume = self._on_constants
        fit = self._fit(memory)
        whole = (1 + fit.tau) * prior + fit.fraction * fit.theta * volume
        return float(np.min(prior[prior > 0] / whole[prior > 0], initial=1.0))

    def learn(self, point: TapedPoint, memory: Memory, s: Array, y: Array) -> Memory:
        """Return the memory after the step s from a point."""
        if not self.is_adaptive:
            return memory
        self.operator(point, memory)
        # A part that has moved only by rounding shows no curvature, and yet it has some.
        largest = self._parts.largest
        s = s * (largest(np.abs(s)) > round_off(1.0) * largest(np.abs(point.x)))[self._parts.labels]
        is_fitted = self._adapts & ~self._admissible.fixed
        image = self.matrix(s) * is_fitted
        images = Images(
            prior=image * self._has_prior,
            norm=np.where(self._has_prior, self._masses * s, image),
            stiffness=self._stiffness(s) * is_fitted,
            diagonal=np.where(self._has_prior, self._masses, self.matrix.diagonal),
            is_fitted=is_fitted,
        )
        return {**memory, **self._stored(refitted(self._fit(memory), self._parts, s, y, images))}

    def rescale(self, memory: Memory, factors: Array) -> Memory:
        """Return the memory with the curvature multiplied by a factor for each entry."""
        keys = [key for key in self._first if key != "fraction"]
        if not self.is_all_adaptive:
            keys.append("factors")
        return {**memory, **{key: (factors * self._vector(memory, key),) for key in keys}}

    def pairs_to_keep(self, point: TapedPoint, s: Array, y: Array) -> float:
        pairs = zip(self._bases, self._sites_at(point), strict=True)
        return min(base._pairs_to_keep(site, s, y) for base, site in pairs)

    def outdated(self) -> Self:
        """Return a base that is assembled anew, since j or a weight in it may have changed."""
        twin = copy.copy(self)
        twin._is_outdated = True
        return twin

    def _vector(self, memory: Memory, key: str) -> Array:
        found = memory.get(key) or self._first.get(key) or (np.ones(self._space.layout.size),)
        return cast(tuple[Array], found)[0]

    def _stored(self, fit: Fit) -> Memory:
        return {key: (weights[self._parts.labels],) for key, weights in vars(fit).items()}

    def _fit(self, memory: Memory) -> Fit:
        return Fit(**{key: self._parts.largest(self._vector(memory, key)) for key in self._first})

    def _is_same(self, memory: Memory, other: Memory) -> bool:
        return all(memory.get(key) is other.get(key) for key in (*memory, *other))

    def _factors(self, memory: Memory) -> Array:
        fitted = np.where(
            self._has_prior, 1 + self._vector(memory, "tau"), self._vector(memory, "theta")
        )
        return np.where(self._adapts, fitted, self._vector(memory, "factors"))

    def _with_weights(self, memory: Memory) -> SparseMatrix:
        if not memory and not self.is_adaptive:
            return self.matrix
        layout = self._space.layout
        masses = None
        if layout.any(self._has_prior):
            masses = self._vector(memory, "fraction") * self._vector(memory, "theta") * self._masses
        matrix = self.matrix.scaled(self._factors(memory), added=masses)
        if self.is_adaptive and layout.any(self._vector(memory, "kappa")):
            stiffness = self._stiffness.scaled(self._vector(memory, "kappa"))
            matrix = matrix.plus(owned_rows(stiffness.petsc))
        return matrix

    def _sobolev_matrices(self, bases: Sequence[BaseMetric]) -> tuple[Array, SparseMatrix]:
        """Return the lumped masses and the stiffness matrix, on the fields that need them."""
        weights = np.zeros(self._space.layout.size)
        blocks: list[Block] = []
        stiffness_of = cache(lambda space: assembled(sobolev_form(space, 1.0, 0)))
        with placed(self._sites[0].problem.model.reference):
            for base, site in zip(bases, self._sites, strict=True):
                if base.adaptive and base._is_hessian:
                    weights[site.entries] = site.once_per_space(masses)
            for field in self._space.fields:
                base = bases[field.control]
                if base.adaptive and not field.is_global and is_continuous(field.space):
                    blocks.append(stiffness_of(field.space))
                else:
                    blocks.append(np.zeros(field.size))
        return weights, block_diagonal(self._space, blocks)

    def _first_fit(self, start: TapedPoint) -> Fit:
        diagonal = np.where(self._has_prior, self._masses, self.matrix.diagonal)
        steps = self._admissible.steps_from(start.x)
        room = np.where(start.gradient > 0, steps.lower, steps.upper)
        is_free = self._adapts & (room != 0)
        if self.matrix.is_diagonal or not self._space.layout.any(~self._has_prior):
            return first_fit(start, is_free * start.gradient / diagonal, diagonal)
        norm = self.matrix.scaled(1.0 * ~self._has_prior, added=self._masses)
        free = np.where(is_free, np.inf, 0.0)
        steps = replace(steps, lower=-free, upper=free, simplices=())
        steps = steps.with_rows(np.zeros(len(steps.rows), bool))
        gradient = _minimiser(Quadratic(Operator(norm), -start.gradient, steps), self._algebra)
        return first_fit(start, gradient, diagonal)

    def _sites_at(self, point: TapedPoint) -> list[Site]:
        return [replace(site, x=point.x, evaluate=lambda: point) for site in self._sites]

    def _is_stale(self, sites: Sequence[Site]) -> bool:
        if not self._space.layout.any(sites[0].x != self._sites[0].x):
            return False
        triples = zip(self._bases, self._sites, sites, strict=True)
        return any(base._is_stale(assembled, site) for base, assembled, site in triples)

    def _assemble(self, sites: Sequence[Site]) -> None:
        self._sites = sites
        self._weighted = None
        self._on_constants = None
        self._is_outdated = False
        self.matrix = self._joined(make_dominant=False)
        if any(base._is_hessian for base in self._bases) and not self._is_definite():
            self.matrix = self._joined(make_dominant=True)
        if self._space.layout.any(self.matrix.petsc.getDiagonal().array_r < 0):
            raise NegativeCurvatureError

    def _is_definite(self) -> bool:
        steps = self._admissible.steps_from(self._sites[0].x)
        return is_definite(self.matrix, steps, self._algebra)

    def _joined(self, make_dominant: bool) -> SparseMatrix:
        blocks: list[Block] = []
        known: dict[Hashable, list[Block]] = {}
        for base, site in zip(self._bases, self._sites, strict=True):
            key = base._key(site)
            if key not in known:
                own = base._blocks(site)
                known[key] = [*map(_dominant, own)] if make_dominant and base._is_hessian else own
            blocks += known[key]
        matrix = block_diagonal(self._space, blocks)
        layout = self._space.layout
        diagonal = matrix.petsc.getDiagonal().array_r
        if layout.any(~np.isfinite(diagonal)):
            raise ValueError("The metric has entries that are NaN or infinite. Check its weights.")
        if not layout.any(diagonal):
            raise ValueError("The metric is zero on the control. Add an L2 term to its form.")
        return matrix

    def _seminorms(self) -> list[int]:
        """Find the controls to which a constant can be added that the metric does not see."""
        layout = self._space.layout
        owners = []
        unseen = []
        # The controls do not couple, so one product serves a component of each.
        components = np.full(layout.size, -1)
        sites = [s for b, s in zip(self._bases, self._sites, strict=True) if b._may_be_seminorm]
        for site in sites:
            components[site.entries] = np.argmax(component_masks(site.fields), axis=0)
        image_of = cache(lambda number: np.abs(self.matrix(components == number)))
        for site in sites:
            for number, mask in enumerate(component_masks(site.fields)):
                entries = site.entries.start + np.flatnonzero(mask)
                sums = [image_of(number)[site.entries].sum(), self.matrix.diagonal[entries].sum()]
                image, diagonal = layout.sum(sums)
                if image <= ROUNDING * diagonal:
                    owners.append(site.control)
                    unseen.append(entries)
        if not unseen:
            return []
        return np.unique(np.array(owners)[_can_be_added(self._admissible, unseen)]).tolist()


def block_diagonal(space: ControlSpace, blocks: Sequence[Block]) -> SparseMatrix:
    """Join blocks that cover all entries, in order, and free the matrices. A block may repeat."""
    layout = space.layout
    first = layout.start
    known: dict[int, tuple[scipy.sparse.csr_array, Array, Array]] = {}
    pieces = []
    for block in blocks:
        if isinstance(block, PETSc.Mat):
            if id(block) not in known:
                ranges = np.array(block.getOwnershipRanges())
                local = significant_rows(block)
                owners = np.searchsorted(ranges, local.indices, side="right") - 1
                known[id(block)] = (local, ranges[:-1], owners)
                block.destroy()  # Its assembler would keep it until the next full collection.
            local, starts, owners = known[id(block)]
            shifts = (space.comm.allgather(first) - starts).astype(PETSc.IntType)
            pieces.append((local.data, local.indices + shifts[owners], np.diff(local.indptr)))
        else:
            columns = np.arange(first, first + len(block), dtype=PETSc.IntType)
            pieces.append((block, columns, np.ones_like(columns)))
        first += len(pieces[-1][2])
    values, columns, counts = map(np.concatenate, zip(*pieces, strict=True))
    pointers = np.append(0, counts).cumsum(dtype=PETSc.IntType)
    joined = scipy.sparse.csr_array((values, columns, pointers), (layout.size, layout.global_size))
    joined.eliminate_zeros()
    return SparseMatrix(layout, layout.matrix(joined))


def is_definite(matrix: SparseMatrix, steps: AdmissibleSet, algebra: LinearAlgebra) -> bool:
    """Tell whether a solve on all admissible directions meets no negative curvature."""
    layout = steps.layout
    diagonal = matrix.petsc.getDiagonal().array_r
    if layout.any(diagonal < 0):
        return False
    lack = np.maximum(matrix.off_diagonal_sums() - diagonal, 0.0)
    if not layout.any(lack > ROUNDING * diagonal):
        return True  # By Gershgorin's theorem.
    operator = Operator(matrix)
    chosen = algebra.choose(matrix, layout.count(~steps.fixed))
    if chosen.get("pc_type") != "cholesky":
        # Only Cholesky fails on negative modes. Others may invert them, and so hide them from
        # conjugate gradients, unless they get a matrix whose diagonal dominates.
        operator = Operator(matrix.plus_diagonal(2 * lack)).plus_action(lambda v: -2 * lack * v)
    noise = np.random.default_rng(layout.comm.rank).normal(size=layout.size)
    try:
        _minimiser(Quadratic(operator, noise * np.sqrt(matrix.diagonal), steps), algebra)
    except NegativeCurvatureError:
        return False
    return True


def _minimiser(problem: Quadratic, algebra: LinearAlgebra) -> Array:
    """Minimise under the fixed entries and the equalities alone."""
    steps = problem.admissible
    face = Face(-steps.fixed.astype(np.int8), -steps.equalities.astype(np.int8))
    with closing(FaceSolver(algebra)) as faces:
        guess = np.zeros(len(steps.rows))
        return faces.minimise(problem, face, problem.origin, guess, ROUNDING)[0].v


def _dominant(block: Block) -> Block:
    """Make a block positive definite, by a diagonal that outweighs the rest of its row."""
    if not isinstance(block, PETSc.Mat):
        return np.abs(block)
    diagonal = block.getDiagonal()
    own = np.abs(diagonal.array_r)
    rest = abs(owned_rows(block)).sum(axis=1) - own
    diagonal.array[:] = np.maximum(own, rest) + MARGIN * np.abs(own - rest)
    block.setDiagonal(diagonal)
    return block


def _can_be_added(admissible: AdmissibleSet, groups: list[Array]) -> Array:
    """Tell on which groups of entries some admissible step, constant on each group, is not 0."""
    layout = admissible.layout
    columns = np.concatenate(groups)
    starts = np.cumsum([0, *map(len, groups)])
    shape = (len(groups), layout.size)
    constants = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), shape)
    rows = admissible.rows[admissible.equalities]
    sizes = layout.sum(np.abs(rows).sum(axis=1))
    conditions: list[Array] = [
        layout.sum(rows @ constants.T) / np.where(sizes > 0, sizes, 1.0)[:, None],
        np.diag(layout.sum(constants @ admissible.fixed.astype(float)) > 0),
    ]
    for block in admissible.simplices:
        conditions.append(layout.sum(constants[:, block.entries].sum(axis=1))[None] > 0)
    # The conditions have entries of size 1. The extra 1 gives the rank decision that scale.
    stacked = scipy.linalg.block_diag(np.vstack(conditions), 1.0)
    steps = scipy.linalg.null_space(stacked, rcond=np.sqrt(EPSILON))[:-1]
    return np.asarray(np.abs(steps).sum(axis=1) > np.sqrt(EPSILON))
