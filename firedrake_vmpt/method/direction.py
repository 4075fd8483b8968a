"""The search direction: the v that minimises ½ a(v, v) + λ⟨j', v⟩ with φ + v admissible."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import Operator
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.quadratic import Quadratic, Status, SubproblemSolver
from .kinks import Kinks
from .springs import Springs

# Few pieces of a model with kinks are needed, so after this many, rounding makes them cycle.
MOST_PIECES = 100


@dataclass(frozen=True)
class LocalModel:
    """What a phase asks of a step.

    Attributes
    ----------
    steps
        The admissible steps. The rows of nonlinear constraints follow the first ``affine_rows``.
    inside
        One such step, unless 0 is one.
    kinks
        What stands in for ⟨gradient, v⟩, if j has kinks.
    springs
        Terms of j that are known beyond their gradient.
    """

    gradient: Array
    steps: AdmissibleSet
    affine_rows: int
    inside: Array | None = None
    kinks: Kinks | None = None
    springs: Springs | None = None


@dataclass(frozen=True)
class Direction:
    """The subproblem's solution v at an iterate.

    Attributes
    ----------
    slope
        ⟨j', v⟩.
    stationarity
        ‖v‖ / min(λ, 1), in the norm of the metric's sparse part. A shift of the Hessian by more
        than the base metric shortens v as a small λ does, and is undone likewise.
    multipliers
        Those of the rows, for j itself.
    shares, zeros
        If j has kinks: the multiplier of each functional, and the entries that v holds at 0.
    """

    step: Array
    operator: Operator
    slope: float
    stationarity: float
    multipliers: Array
    work: int
    status: Status
    detail: str
    shares: Array = field(default_factory=lambda: np.ones(1))
    zeros: Array | bool = False

    @property
    def is_finished(self) -> bool:
        """Whether v says anything of the iterate: a solve that is cut short may return 0."""
        return self.status not in (Status.FAILED, Status.INTERRUPTED)


class DirectionFinder:
    """Hands subproblems to a solver, and adds up their ``seconds``."""

    def __init__(self, solver: SubproblemSolver) -> None:
        self._solver, self.seconds = solver, 0.0

    def __call__(
        self, model: LocalModel, operator: Operator, scaling: float, accuracy: float
    ) -> Direction:
        if (springs := model.springs) is None:
            return self._tied(model, operator, scaling, accuracy)
        # Newton's method on the pieces, whose line search keeps it from cycling.
        layout, kinks, step = operator.layout, model.kinks, np.zeros_like(model.gradient)
        found: list[Direction] = []
        for _ in range(MOST_PIECES):
            stiffer, shift = springs.around(step, operator, scaling)
            shifted = kinks and replace(kinks, gradients=kinks.gradients + shift)
            local = replace(model, gradient=model.gradient + shift, kinks=shifted)
            new = self._tied(local, stiffer, scaling, accuracy)
            new = replace(new, slope=new.slope - layout.dot(shift, new.step), operator=operator)
            stationarity = operator.sparse.norm(new.step) * operator.damping / min(scaling, 1.0)
            work = new.work + (found[-1].work if found else 0)
            found.append(replace(new, stationarity=stationarity, work=work))
            if not new.is_finished or not layout.any(
                springs.sides(new.step) != springs.sides(step)
            ):
                return found[-1]
            step = springs.towards(step, new.step, model.gradient, operator, scaling)
        descending = [direction for direction in found if direction.slope < 0] or found
        return replace(descending[-1], status=Status.INEXACT)

    def _tied(
        self, model: LocalModel, operator: Operator, scaling: float, accuracy: float
    ) -> Direction:
        if (ties := model.steps.ties) is None:
            return self._by_pieces(model, operator, scaling, accuracy)
        inside, kinks = model.inside, model.kinks
        free = LocalModel(
            *(ties.collect(model.gradient), model.steps.untied(), model.affine_rows),
            None if inside is None else inside * ~ties.is_tied,
            kinks and replace(kinks, gradients=ties.collect(kinks.gradients)),
        )
        direction = self._by_pieces(free, ties.reduced(operator), scaling, accuracy)
        return replace(direction, step=ties.spread(direction.step), operator=operator)

    def _by_pieces(
        self, model: LocalModel, operator: Operator, scaling: float, accuracy: float
    ) -> Direction:
        if (kinks := model.kinks) is None:
            return self._on_piece(model, operator, scaling, accuracy)
        layout, count, inside, work = operator.layout, len(model.steps.rows), model.inside, 0
        piece = kinks.piece_at(np.zeros_like(kinks.x) if inside is None else inside, model.steps)
        for _ in range(MOST_PIECES):
            gradient, constant, steps = kinks.on(piece, model.steps)
            local = LocalModel(gradient, steps, model.affine_rows, inside)
            found = self._on_piece(local, operator, scaling, accuracy)
            inside, added, work = found.step, found.multipliers[count:], work + found.work
            slope = found.slope + constant - float(added @ steps.row_values(inside)[count:])
            shares = kinks.shares(piece, added)
            forces = operator(inside) / scaling + gradient + found.multipliers @ steps.rows
            pulls = kinks.pulls(piece, model.steps, inside, forces)
            gain = scaling * layout.dot(pulls, pulls / operator.diagonal)
            following = kinks.after(piece, shares, (pulls > 0) & (gain > accuracy**2 * abs(slope)))
            kept = found.multipliers[:count]
            found = replace(found, slope=slope, multipliers=kept, shares=shares, work=work)
            if following is None or not found.is_finished:
                return replace(found, zeros=kinks.zeros(inside))
            piece = following
        return replace(found, zeros=kinks.zeros(found.step), status=Status.INEXACT)

    def _on_piece(
        self, model: LocalModel, operator: Operator, scaling: float, accuracy: float
    ) -> Direction:
        steps, inside, linear = model.steps, model.inside, scaling * model.gradient
        started, solved = time.perf_counter(), operator.preconditioned
        try:
            if inside is None:
                solution = self._solver.solve(Quadratic(solved, linear, steps), accuracy)
                step = solution.step
            else:
                shifted = Quadratic(solved, linear + operator(inside), steps.steps_from(inside))
                solution = self._solver.solve(shifted, accuracy)
                step = steps.move(inside, solution.step)
        finally:
            self.seconds += time.perf_counter() - started
        is_held = steps.rows_at_limits(step, linear / operator.diagonal)
        multipliers = solution.multipliers / scaling * is_held
        # Without the rows' share, rounding in a large multiple of them could swamp the slope.
        held = multipliers * steps.equalities
        held[model.affine_rows :] = multipliers[model.affine_rows :]
        slope = operator.layout.dot(model.gradient + held @ steps.rows, step)
        stationarity = operator.sparse.norm(step) * operator.damping / min(scaling, 1.0)
        outcome = (solution.work, solution.status, solution.detail)
        return Direction(step, operator, slope, stationarity, multipliers, *outcome)
