"""The loop's observer, which hands each iterate to all that watch a run, and to the result."""

import math
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..fem.controls import one_or_list
from ..fem.placement import place
from ..io.callbacks import Callbacks, Interrupt
from ..io.checkpoints import Checkpoints
from ..io.progress import Progress, scalar_controls
from ..io.records import History, Iteration
from ..io.result_file import Optimum
from ..method.convergence import Ending, residuals
from ..method.direction import Direction, DirectionFinder
from ..method.kkt import KKT
from ..method.reason import Reason
from ..method.sqp import signed_violation
from ..method.state import State
from ..method.steps import Plan
from ..metrics.updates import Choice
from ..problem.conflicts import conflicts
from ..problem.problem import NoDerivativeError, TapedPoint, taped
from ..tape.snapshot import TapeValues
from .options import Options
from .result import UNKNOWN, Result


class Watch:
    """Records, prints, calls back and saves, in that order.

    Attributes
    ----------
    state, direction
        The last accepted iterate, and its direction if that was found.
    """

    def __init__(
        self,
        first: State,
        metric: Choice,
        options: Options,
        history: History,
        callbacks: Callbacks,
        checkpoints: Checkpoints,
    ) -> None:
        self.state = first
        self.direction: Direction | None = None
        self.diagnosis = ""
        # A whole plan would lead back here through its solver, and keep the tape alive.
        self._finished: tuple[State, Direction] | None = None
        self._missing_derivative = ""
        self._proof: KKT | None = None
        self.model = self.point.problem.model
        self.interrupt = Interrupt()
        self._metric = metric
        self._options = options
        self._history = history
        self._callbacks = callbacks
        self._checkpoints = checkpoints
        self._progress = Progress(self.model.functional.comm, options.disp)
        self._callback_seconds = 0.0
        self._is_checkpoint_due = False
        callbacks.begin(history.records)

    @property
    def point(self) -> TapedPoint:
        return taped(self.state.point)

    @property
    def _known_direction(self) -> Direction | None:
        """The last one whose subproblem was finished: one that is cut short may be 0."""
        return None if self._finished is None else self._finished[1]

    def accept(self, state: State) -> None:
        self.state = state
        self.direction = None

    def see(self, plan: Plan) -> Reason | None:
        state = plan.state
        self.direction = plan.direction
        if plan.direction.is_finished:
            self._finished = (state, plan.direction)
        self._warn_of_missing_derivative()
        if self._history.note(state, self._known_direction or plan.direction):
            numbers = scalar_controls(self.model.space, state.point.x)
            self._progress.show(self._history.records[-1], numbers)
            started = time.perf_counter()
            self.show_meshes()
            self._callbacks.show(self._iteration(), state.index == self._history.first_index)
            self._callback_seconds += time.perf_counter() - started
            self._is_checkpoint_due = state.index % self._options.checkpoint_every == 0
        return self._callbacks.stop or self._exhausted(state)

    def finds_changed(self, ending: Reason | None = None) -> bool:
        current = self.point.evaluation
        if ending in (Reason.LINE_SEARCH, Reason.STALLED) and self.direction is not None:
            found = self.model.diagnose(current, self.direction.step)
            self.diagnosis = found or ""
            return found is None
        if ending is not None:
            return ending.converged and self.model.check(current, is_last=True)
        if self.model.has_changed(current, self._callbacks.may_change_j):
            self._progress.say("A value on the tape has changed, so j is evaluated afresh.")
            return True
        if self.model.check(current):
            return True
        if self._is_checkpoint_due:  # Only now is the state known to belong to the present j.
            self._is_checkpoint_due = False
            started = time.perf_counter()
            self.save()
            self._callback_seconds += time.perf_counter() - started
        return False

    def must_stop(self) -> bool:
        """Tell whether Ctrl-C or the clock ends the run, in the middle of a subproblem."""
        is_late = self.interrupt.is_requested or self._history.seconds >= self._options.max_time
        return bool(self.model.functional.comm.allreduce(is_late))

    def explained(self, ending: Ending) -> Reason:
        """Name a cause for the end. What the terms know may turn it into a failure."""
        reason = ending.reason
        self._proof = ending.kkt
        direction = self._known_direction
        if reason in (Reason.INFEASIBLE, Reason.STALLED) and direction is not None:
            phase = self.state.phase
            if not phase.residuals(self.point, direction).is_feasible:
                self.diagnosis = conflicts(self.point, direction, phase.settings)
        if reason is Reason.SUBPROBLEM and self.direction is not None:
            self.diagnosis = self.direction.detail
        for term in self.point.terms:
            failure = term.failure(reason)
            if failure is not None:
                reason = failure[0]
                self.diagnosis = failure[1] or self.diagnosis
        if reason is Reason.EVALUATION and self.model.failure is not None:
            self.diagnosis = f"The last failure was {self.model.failure!r}."
        if reason.converged and self.model.derivative_fault:
            reason = Reason.WRONG_DERIVATIVE
            self.diagnosis = self.model.derivative_fault
        if not reason.converged:
            self.diagnosis = self.diagnosis or self._missing_derivative
        if reason is not Reason.INTERRUPTED:
            self.model.verify(self.point.evaluation)
        if self.model.tape_fault:
            reason = Reason.WRONG_TAPE
            self.diagnosis = self.model.tape_fault
        return reason

    def save(self) -> None:
        self._checkpoints.save(self.state, self._history.records)

    def show_meshes(self) -> None:
        place(self.point.evaluation.configuration.placement)

    def end(self) -> None:
        if self.direction is not None:
            self.show_meshes()
            self._callbacks.end(self._iteration())

    def result(self, reason: Reason, finder: DirectionFinder, values: TapeValues) -> Result:
        model = self.model
        point = self.point
        direction = self._known_direction
        multipliers, violations = self._rows(direction)
        of_features: dict[str, dict[int, object]] = {"multipliers": {}, "violations": {}}
        attributes: dict[str, Any] = {}
        for term, local in zip(point.problem.terms, point.terms, strict=True):
            report = local.report(direction)
            ids = list(map(id, term.features))
            of_features["multipliers"].update(zip(ids, report.multipliers, strict=False))
            of_features["violations"].update(zip(ids, report.violations, strict=False))
            attributes.update(report.attributes)
        by_constraint = point.problem.constraints.by_constraint
        placement = point.evaluation.configuration.placement
        return Result(
            control=one_or_list(model.space.unpack(point.x)),
            reason=reason,
            iterations=self.state.index,
            objective=model.functional.sign * point.objective,
            stationarity=math.nan if direction is None else direction.stationarity,
            kkt=self._proof or self._kkt(finder),
            objective_evaluations=model.counts["objective"],
            derivative_evaluations=model.counts["derivative"],
            hessian_evaluations=model.counts["hessian"],
            multipliers=by_constraint(multipliers, of_features["multipliers"], np.sum),
            violations=by_constraint(violations, of_features["violations"], np.max),
            history=list(self._history.records),
            timings=self._timings(finder),
            metric=self._metric,
            tape=model.report(),
            diagnosis=self.diagnosis,
            _values=values,
            _optimum=Optimum(model.space, point.x.copy(), model.functional.comm, placement),
            **attributes,
        )

    def _warn_of_missing_derivative(self) -> None:
        """The line search avoids such points, but a run whose optimum is one would only creep."""
        if isinstance(self.model.failure, NoDerivativeError) and not self._missing_derivative:
            self._missing_derivative = str(self.model.failure)
            warnings.warn(self._missing_derivative, RuntimeWarning, stacklevel=2)

    def _kkt(self, finder: DirectionFinder) -> KKT:
        """Feasibility is always that of the iterate that is returned."""
        if self._finished is None:
            return UNKNOWN
        last = Plan(*self._finished, finder)
        here = replace(last, state=replace(last.state, point=self.point))
        return replace(residuals(last), feasibility=residuals(here).feasibility)

    def _rows(self, direction: Direction | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the multiplier and the violation of each affine and each nonlinear constraint."""
        problem = self.point.problem
        admissible = problem.admissible
        affine = admissible.row_values(self.point.x)
        affine = affine - np.clip(affine, admissible.row_lower, admissible.row_upper)
        violations = np.abs([*affine, *signed_violation(problem, self.point.constraints)])
        if direction is None:
            return np.full_like(violations, np.nan), violations
        # While a run restores feasibility, the nonlinear constraints have no multipliers.
        missing = len(violations) - len(direction.multipliers)
        return np.pad(direction.multipliers, (0, missing)), violations

    def _timings(self, finder: DirectionFinder) -> dict[str, float]:
        timings = dict(self.model.seconds)
        timings["subproblem"] = max(finder.seconds - timings["hessian"], 0.0)
        timings["callbacks"] = self._callback_seconds
        total = self._history.seconds
        timings["other"] = max(total - sum(timings.values()), 0.0)
        timings["total"] = total
        return self.model.functional.comm.bcast(timings)  # One clock for all.

    def _iteration(self) -> Iteration:
        return Iteration(self._history.records[-1], self.point.evaluation)

    def _exhausted(self, state: State) -> Reason | None:
        """The limits on a run hold on all ranks once they do on any."""
        reached = {
            Reason.WRONG_TAPE: bool(self.model.tape_fault),
            Reason.INTERRUPTED: self.interrupt.is_requested,
            Reason.MAX_ITERATIONS: state.index >= self._options.maxiter,
            Reason.MAX_EVALUATIONS: self.model.counts["objective"] >= self._options.maxfun,
            Reason.MAX_TIME: self._history.seconds >= self._options.max_time,
        }
        anywhere = np.any(self.model.functional.comm.allgather(list(reached.values())), axis=0)
        reasons = [reason for reason, holds in zip(reached, anywhere, strict=True) if holds]
        obstacles = [term.obstacle(state.step_length) for term in self.point.terms]
        return next(filter(None, [*reasons, *obstacles]), None)
