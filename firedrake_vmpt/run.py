"""One run: sets the parts up, lets the loop go, and gathers the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import petsctools
from pyadjoint.optimization.optimization_problem import MaximizationProblem

from .checkpoints.store import Checkpoints, Saved, source_of
from .constraints.assembly import Constraints
from .constraints.functions import Joined
from .core.direction import DirectionFinder
from .core.loop import Descent
from .core.reason import Reason
from .core.restoration import descend_under
from .core.state import State
from .metrics.automatic import fit_metrics
from .metrics.recipe import Recipe
from .monitors.progress import Progress
from .monitors.supervisor import Supervisor, read_callbacks
from .options import Options
from .result import Iteration, Record, Result
from .subproblem.pdas import ActiveSetSolver
from .subproblem.preconditioner import LinearAlgebra
from .subproblem.quadratic import SubproblemSolver
from .subproblem.tao import TaoSolver
from .tape.controls import one_or_list
from .tape.model import Model
from .tape.wrappers import Unwrapped

SUBPROBLEM_SOLVERS: dict[str, Callable[[LinearAlgebra], SubproblemSolver]] = {
    "pdas": ActiveSetSolver,
    "tao": TaoSolver,
}


@dataclass(frozen=True)
class Prelude:
    """What came before a run in a continuation.

    Attributes
    ----------
    context
        The continuation's progress, for its checkpoints.
    source
        The checkpoint to resume from.
    pause
        The seconds since the last run, which went into making the mesh and the problem.
    """

    history: list[Record] = field(default_factory=list)
    stage: int = 0
    context: dict[str, Any] | None = None
    source: Path | None = None
    pause: float = 0.0


class Run:
    """Checks the problem of a `VMPTSolver` when it is made, and solves it once.

    Parameters
    ----------
    callbacks
        More callbacks than the solver's own.

    Attributes
    ----------
    result
        Set on every exit from `solve` after the start was evaluated, exceptions included.
    """

    def __init__(
        self,
        solver: Any,
        options: Options,
        callbacks: Sequence[Callable[[Iteration], Any]] = (),
        prelude: Prelude | None = None,
    ) -> None:
        problem, self._prelude = solver.problem, prelude or Prelude()
        functional = Unwrapped(problem.reduced_functional, isinstance(problem, MaximizationProblem))
        source = prelude.source if prelude else source_of(options, functional.comm)
        self._options, self._space = options, functional.space
        self._progress = Progress(functional.comm, options.disp)
        self._recipe = Recipe.read(solver.metric, len(self._space.controls), options.maxcor)
        callbacks = [*read_callbacks(solver.callback), *callbacks]
        self._supervisor = Supervisor(functional.comm, options, callbacks, self._progress)
        self.objective = Model(functional, options.cache, options.self_check)
        self._constraints = Constraints(self.objective, problem.bounds, problem.constraints)
        self._recipe.check(self.objective)
        self._checkpoints = Checkpoints(
            self.objective, self._constraints, source, options.checkpoint, self._prelude.context
        )
        parameters = petsctools.flatten_parameters(options.solver_parameters)
        self._algebra = LinearAlgebra(self._space.dimension, parameters, options.options_prefix)
        self._finder: DirectionFinder | None = None
        self._diagnosis = ""
        self.result: Result | None = None

    def solve(self) -> Result:
        saved = self._checkpoints.load()
        state = self._start(saved)
        solver = SUBPROBLEM_SOLVERS[self._options.subproblem](self._algebra)
        reason = Reason.INTERRUPTED
        try:
            with self._supervisor.interrupt:
                reason = self._descend(state, solver)
                while self._is_overturned(reason, state):
                    state.value, state.pairs = math.nan, []
                    reason = self._descend(state, solver)
        except KeyboardInterrupt:
            if not math.isfinite(state.value):
                raise
        finally:
            solver.close()
            if math.isfinite(state.value):
                self.result = self._gather(state, reason)
        assert self.result is not None
        if self._supervisor.save is not None:
            self._supervisor.save()
        self._supervisor.end(state)
        self._constraints.confirm_affine(state.x)
        self.objective.settle(self.objective.at(state.x))
        self.objective.release()
        if self._prelude.context is None:
            self._progress.say(self.result)
        return self.result

    def _start(self, saved: Saved | None) -> State:
        constraints, recipe, history = self._constraints, self._recipe, list(self._prelude.history)
        if saved is not None:
            self._progress.say(f"VMPT resumes at iteration {saved.state.index}.")
            state, history = saved.state, saved.history
            if set(recipe.unfitted) <= set(saved.fits):
                recipe.fill(saved.fits, self._space.controls)
        else:
            if constraints.was_projected:
                self._progress.say("The start broke the constraints, and was projected onto them.")
            state = State(constraints.start, math.nan, constraints.start, scaling=0.0)
            state.index = history[-1].index if history else 0
        stage, pause, resumes = self._prelude.stage, self._prelude.pause, saved is not None
        self._supervisor.begin(
            self.objective, constraints.admissible, history, stage, pause, resumes
        )
        return state

    def _descend(self, state: State, solver: SubproblemSolver) -> Reason:
        objective, recipe, settings = self.objective, self._recipe, self._options.settings
        admissible = self._constraints.admissible
        if recipe.unfitted:
            self._evaluate_start(state)
            fits = fit_metrics(objective, self._space, admissible, state.x, recipe.unfitted)
            recipe.fill(fits, self._space.controls)
            self._progress.say(f"VMPT chose metric={_pasteable(recipe.metric())}")
        metric, sparse = recipe.build(objective, admissible, state.x)
        sparse.check_definite(admissible, self._algebra)
        if math.isnan(state.value):
            self._evaluate_start(state)
        first = min(metric.first_scaling, settings.lambda_max or math.inf)
        state.scaling = state.scaling or settings.lambda_initial or max(first, settings.lambda_min)
        if self._options.checkpoint is not None:
            history = self._supervisor.history
            self._supervisor.save = partial(self._checkpoints.save, state, history, recipe.fits)
        self._finder = DirectionFinder(metric, admissible, solver, settings)
        if self._constraints.nonlinear:
            nonlinear = Joined(self._constraints.nonlinear)
            return descend_under(nonlinear, objective, self._finder, state, self._supervisor)
        return Descent(objective, self._finder, state).run(self._supervisor)

    def _is_overturned(self, reason: Reason, state: State) -> bool:
        model, direction = self.objective, self._supervisor.direction
        if not reason.converged and reason is not Reason.LINE_SEARCH:
            return False
        if model.check(model.at(state.x), is_last=True):
            return True
        if reason is Reason.LINE_SEARCH and direction is not None:
            self._diagnosis = model.diagnose(model.at(state.x), direction.step)
        return False

    def _evaluate_start(self, state: State) -> None:
        state.value, state.gradient = (
            self.objective.value(state.x),
            self.objective.derivative(state.x),
        )
        if self._space.layout.any(~np.isfinite(state.gradient)):
            what = "The derivative of j" if math.isfinite(state.value) else "j"
            raise ValueError(
                f"{what} is not finite at the start, or a solver fails there. Start from a control "
                "at which the state equation can be solved."
            ) from self.objective.failure
        self._checkpoints.note_first_value(state.value)

    def _gather(self, state: State, reason: Reason) -> Result:
        objective, supervisor = self.objective, self._supervisor
        constraints, direction = self._constraints, supervisor.direction
        values = objective.freeze(objective.at(state.x))
        rows = constraints.admissible.row_values(state.x)
        limits = (constraints.admissible.row_lower, constraints.admissible.row_upper)
        multipliers = np.full_like(rows, np.nan) if direction is None else direction.multipliers
        unknown = np.full(constraints.nonlinear_count, np.nan)
        known = len(state.multipliers) > 0
        timings = dict(objective.seconds)
        solving = 0.0 if self._finder is None else self._finder.seconds
        timings["subproblem"] = max(solving - timings["hessian"], 0.0)
        timings["callbacks"] = supervisor.callback_seconds
        total = supervisor.seconds_in_this_run
        timings |= {"other": max(total - sum(timings.values()), 0.0), "total": total}
        return Result(
            control=one_or_list(self._space.unpack(state.x)),
            reason=reason,
            iterations=state.index,
            objective=objective.functional.sign * objective.value(state.x),
            stationarity=math.nan if direction is None else direction.stationarity,
            objective_evaluations=objective.counts["objective"],
            derivative_evaluations=objective.counts["derivative"],
            hessian_evaluations=objective.counts["hessian"],
            multipliers=constraints.by_constraint(
                multipliers[: len(rows)], state.multipliers if known else unknown
            ),
            violations=constraints.by_constraint(
                np.abs(rows - np.clip(rows, *limits)), state.violations if known else unknown
            ),
            history=supervisor.history,
            timings=timings,
            metric=self._recipe.metric(),
            tape=objective.report(),
            diagnosis=self._diagnosis,
            _read=values.read,
            _comm=objective.functional.comm,
        )


def _pasteable(metric: Any) -> str:
    text = repr(metric)
    for name in ("LBFGS", "Newton", "SecondOrder", "H1", "L2", "Euclidean", "FormMetric"):
        text = text.replace(f"{name}(", f"vmpt.{name}(")
    return text
