"""The search direction: the v that minimises ½ a(v, v) + λ⟨j', v⟩ with φ + v admissible."""

import time
from dataclasses import dataclass

from ..linalg.layout import Array
from ..linalg.operator import Operator
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.quadratic import Quadratic, Status, SubproblemSolver


@dataclass(frozen=True)
class LocalModel:
    """What a phase asks of a step.

    Attributes
    ----------
    steps
        The admissible steps. The rows of nonlinear constraints follow the first ``affine_rows``.
    inside
        One such step, unless 0 is one.
    """

    gradient: Array
    steps: AdmissibleSet
    affine_rows: int
    inside: Array | None = None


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
    """

    step: Array
    operator: Operator
    slope: float
    stationarity: float
    multipliers: Array
    work: int
    status: Status
    detail: str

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
