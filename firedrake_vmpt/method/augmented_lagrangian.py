"""The augmented Lagrangian method, for limits on many values: lower ≤ u(x) ≤ upper.

With multipliers μ, penalties ρ and nodal volumes w, the inner iteration minimises

    j(x) + Σ w·(μ̂² - μ²)/(2ρ),   where  μ̂ = ρ·(z - clip(z, lower, upper))  and  z = u(x) + μ/ρ.

The derivative of the added term is ⟨w·μ̂, u'⟩. The outer iteration then sets μ ← μ̂, and raises ρ if
the residual ‖(μ̂ - μ)/ρ‖ has not fallen enough (Nocedal and Wright, section 17.4).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.optimize
import scipy.sparse

from ..linalg.layout import Array, Layout
from ..subproblem.quadratic import Status
from .direction import MOST_PIECES, ROUGH, Direction, Solve, Subproblem
from .interfaces import InnerProgress
from .parts import Parts
from .reason import Reason

# A penalty is raised by the first factor if an update has not cut the residual by the second.
PENALTY_INCREASE, REQUIRED_REDUCTION = 4.0, 0.5
# An increase has failed if the residual stays above this fraction of what it was.
NO_REDUCTION = 0.98
# Limits that resist so many increases in a row cannot be met. Those that need more in all stall.
MOST_FAILED_INCREASES, MOST_INCREASES = 8, 30
# A quantity that hardly varies is measured against this fraction of its limit, or of its terms.
LEAST_SIZE = 1e-2
# An update is due once the predicted reduction is this fraction of what the dual step gains.
PRIMAL_FRACTION = 0.3
# A metric that has seen fewer steps since the last update may predict too small a reduction.
LEAST_STEPS = 2
# The first penalty has this many times the metric's curvature, along the step that it asks for.
FIRST_CURVATURE = 10.0

# The function that takes duals d, and returns the derivative of ⟨d, u⟩.
PullBack = Callable[[Array], Array]


@dataclass(frozen=True)
class AugmentedLagrangian:
    """The limits, and the state of the outer iteration.

    Attributes
    ----------
    groups
        The values that share a penalty.
    volumes, multipliers
        w and μ.
    penalties
        ρ for each group. Before it is chosen, the term is 0.
    residuals, plateau
        For each group, ‖(μ̂ - μ)/ρ‖ at the last update, and before the increases that have failed.
    term_sizes
        For each group whose limits are 0, the size Σ|u'·x| of the terms in u where they act.
    failed_increases, increases
        The increases of ρ in a row that did not lower the residual, and all increases.
    index
        The iterate of the last update.
    """

    groups: Parts
    lower: Array
    upper: Array
    volumes: Array
    multipliers: Array
    penalties: Array | None = None
    residuals: Array | float = np.inf
    plateau: Array | float = np.inf
    term_sizes: Array | float = 0.0
    failed_increases: int = 0
    increases: int = 0
    index: int = 0

    @property
    def layout(self) -> Layout:
        return self.groups.layout

    def violation(self, u: Array) -> Array:
        return np.asarray(u - np.clip(u, self.lower, self.upper))

    def estimates(self, u: Array) -> Array:
        """Return μ̂."""
        if self.penalties is None:
            return np.zeros_like(u)
        return np.asarray(self._rho * self.violation(u + self.multipliers / self._rho))

    def penalty(self, u: Array) -> float:
        """Return the term that is added to j."""
        if self.penalties is None:
            return 0.0
        squares = self.estimates(u) ** 2 - self.multipliers**2
        return self.layout.dot(self.volumes, squares / self._rho) / 2

    def curvature(self, u: Array) -> Array:
        """Return the diagonal of that term's Hessian in u."""
        return np.asarray(self.volumes * self._rho * (self.estimates(u) != 0))

    def started(
        self, x: Array, u: Array, pull_back: PullBack, first: Subproblem, solve: Solve
    ) -> Self:
        """Choose each ρ from ⟨b, A⁻¹b⟩, where b is u'ᵀ times the violation, or else times 1.

        A soft metric would give a ρ that lets j run away. So missing the limits everywhere by their
        own size must cost at least what the step of the ``first`` subproblem gains.
        """
        first = replace(first, accuracy=ROUGH)
        reduction = -solve(first).slope
        free = np.where(first.steps.fixed, 0.0, np.inf)
        unconstrained = first.steps.with_rows(np.zeros(len(first.steps.rows), bool))
        first = replace(first, steps=replace(unconstrained, lower=-free, upper=free))
        is_limited = np.isfinite(self.lower) | np.isfinite(self.upper)
        noise = np.random.default_rng(self.layout.comm.rank).normal(size=len(is_limited))
        patterns = (self.violation(u), 1.0 * is_limited, noise * is_limited)
        penalties = np.ones(len(self.groups.is_number))
        for group in range(len(penalties)):
            for pattern in patterns:
                own = pattern * (self.groups.labels == group)
                size = self.layout.dot(self.volumes, own**2)
                if size == 0:
                    continue
                compliance = -solve(replace(first, gradient=pull_back(self.volumes * own))).slope
                if compliance > 0:
                    penalties[group] = FIRST_CURVATURE * size / compliance
                    break
        sizes = np.maximum(self._limit_sizes[self.groups.labels], np.abs(u))
        costs = self.groups.sums(self.volumes * is_limited * sizes**2)
        least = reduction / np.where(costs > 0, costs, np.inf)
        return replace(self, penalties=np.maximum(penalties, least))

    def next(
        self, x: Array, u: Array, pull_back: PullBack, progress: InnerProgress
    ) -> Self | Reason | None:
        """Return the next multipliers, if these are wrong and the inner iteration is far enough."""
        rtol = progress.settings.pointwise_rtol
        if not self._is_unsettled(u, rtol).any():
            return None
        # Before limits are called infeasible, each minimum is sought more thoroughly than the last.
        dual_gain = self.layout.dot(self.volumes, self._residual(u) ** 2 * self._rho) / 2
        enough = PRIMAL_FRACTION * dual_gain / 2**self.failed_increases
        has_stepped = progress.index >= self.index + LEAST_STEPS
        if not (progress.is_finished or (has_stepped and progress.predicted_reduction <= enough)):
            return None
        if self.failed_increases >= MOST_FAILED_INCREASES:
            return Reason.INFEASIBLE
        if self.increases >= MOST_INCREASES:
            return Reason.STALLED
        measured = replace(self, term_sizes=self._term_sizes(x, u, pull_back))
        return measured._updated(u, rtol, progress.index)

    def _updated(self, u: Array, rtol: float, index: int) -> Self:
        assert self.penalties is not None
        residuals = np.sqrt(self.groups.sums(self.volumes * self._residual(u) ** 2))
        is_raised = self._is_unsettled(u, rtol) & (residuals > REQUIRED_REDUCTION * self.residuals)
        has_failed = is_raised & (residuals > NO_REDUCTION * self.plateau)
        return replace(
            self,
            multipliers=self.estimates(u),
            penalties=self.penalties * np.where(is_raised, PENALTY_INCREASE, 1.0),
            residuals=residuals,
            plateau=np.where(has_failed, self.plateau, residuals),
            failed_increases=self.failed_increases + 1 if has_failed.any() else 0,
            increases=self.increases + int(is_raised.any()),
            index=index,
        )

    def _is_unsettled(self, u: Array, rtol: float) -> Array:
        """Tell which groups break a limit, or have a multiplier where they are off it."""
        limit = self._limit_sizes
        spread = self.groups.largest(u) + self.groups.largest(-u)
        magnitude = np.maximum(self.term_sizes, self.groups.largest(np.abs(u)))
        size = np.where(
            limit > 0,
            np.clip(spread, LEAST_SIZE * limit, limit),
            np.maximum(spread, LEAST_SIZE * magnitude),
        )
        return np.asarray(self.groups.largest(np.abs(self._residual(u))) > rtol * size)

    def _term_sizes(self, x: Array, u: Array, pull_back: PullBack) -> Array:
        forces = np.abs(self.volumes * self.estimates(u))
        totals = self.groups.sums(forces)
        sizes = self.term_sizes * np.ones_like(totals)
        for group in np.flatnonzero((self._limit_sizes == 0) & (totals > 0)):
            slopes = pull_back(forces * (self.groups.labels == group) / totals[group])
            sizes[group] = self.layout.dot(np.abs(slopes), np.abs(x))
        return np.asarray(sizes)

    @cached_property
    def _limit_sizes(self) -> Array:
        limits = np.abs(np.nan_to_num([self.lower, self.upper], posinf=0.0, neginf=0.0))
        return self.groups.largest(limits.max(axis=0))

    @property
    def _rho(self) -> Array:
        assert self.penalties is not None
        return np.asarray(self.penalties[self.groups.labels])

    def _residual(self, u: Array) -> Array:
        return np.asarray((self.estimates(u) - self.multipliers) / self._rho)


@dataclass(frozen=True)
class AffinePenalty:
    """The penalty at u + Jv, for the values u that are sparse and affine in x, such as rates.

    The subproblem holds it as it is, piecewise quadratic. So a step sees the limits that it is
    about to meet, and the metric need not learn them.

    Attributes
    ----------
    jacobian
        This rank's block of J. No row reads another rank's entries.
    """

    lagrangian: AugmentedLagrangian
    jacobian: scipy.sparse.csr_array
    u: Array

    def gradient(self, step: Array | None = None) -> Array:
        """Return the penalty's derivative, at the iterate or after a step."""
        u = self.u if step is None else self.u + self.jacobian @ step
        return np.asarray((self.lagrangian.volumes * self.lagrangian.estimates(u)) @ self.jacobian)

    def solve(self, subproblem: Subproblem, inner: Solve) -> Direction:
        """Run the semismooth Newton method, whose exact line search keeps it from cycling."""
        layout = subproblem.operator.layout
        step = np.zeros_like(subproblem.gradient)
        found: list[Direction] = []
        work = 0
        for _ in range(MOST_PIECES):
            piece = self._on_piece(subproblem, step)
            new = inner(piece)
            work += new.work
            new = replace(
                new,
                slope=new.slope - layout.dot(piece.gradient - subproblem.gradient, new.step),
                operator=subproblem.operator,
                stationarity=subproblem.stationarity(new.step),
                work=work,
            )
            if not new.is_finished or not layout.any(self._sides(new.step) != self._sides(step)):
                return new
            found.append(new)
            step = self._line_minimum(subproblem, step, new.step)
        descending = [direction for direction in found if direction.slope < 0] or found
        return replace(descending[-1], status=Status.INEXACT)

    def _sides(self, step: Array) -> Array:
        return np.asarray(np.sign(self.lagrangian.estimates(self.u + self.jacobian @ step)))

    def _on_piece(self, subproblem: Subproblem, step: Array) -> Subproblem:
        """Return the quadratic subproblem of the piece that holds a step."""
        operator = subproblem.operator
        curvature = self.lagrangian.curvature(self.u + self.jacobian @ step)
        hessian = self.jacobian.T @ scipy.sparse.diags_array(curvature) @ self.jacobian
        factors = np.full(operator.layout.size, subproblem.scaling / operator.scale)
        sparse = operator.sparse.plus(hessian @ operator.layout.diagonal(factors))
        gradient = subproblem.gradient + (self.gradient(step) - hessian @ step - self.gradient())
        return replace(subproblem, gradient=gradient, operator=replace(operator, sparse=sparse))

    def _line_minimum(self, subproblem: Subproblem, start: Array, end: Array) -> Array:
        operator = subproblem.operator
        dot = operator.layout.dot
        move = end - start
        smooth = operator(start) / subproblem.scaling + subproblem.gradient - self.gradient()
        first_slope = dot(move, smooth)
        curvature = dot(move, operator(move)) / subproblem.scaling

        def slope(length: float) -> float:
            of_penalty = dot(move, self.gradient(start + length * move))
            return first_slope + length * curvature + of_penalty

        if not slope(0.0) < 0 < slope(1.0):
            return end
        return np.asarray(start + scipy.optimize.brentq(slope, 0.0, 1.0, disp=False) * move)
