"""The one way into the method, which ``minimize``, `VMPTSolver` and `continuation` share."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from typing import cast

import numpy as np
import petsctools
from pyadjoint.optimization.optimization_problem import MaximizationProblem, OptimizationProblem
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..fem.controls import one_or_list
from ..fem.placement import placed
from ..io.callbacks import Callback, Callbacks
from ..io.checkpoints import Checkpoints, Files, source_of
from ..io.progress import Progress
from ..io.records import History
from ..io.result_file import Optimum
from ..linalg.agreement import Agreement
from ..method.augmentation import first_multipliers
from ..method.direction import DirectionFinder
from ..method.loop import descend
from ..method.phases import excess
from ..method.reason import Reason
from ..method.state import State
from ..metrics.base import Choice
from ..metrics.choice import build_metric, shape_controls
from ..problem.assembly import Constraints
from ..problem.objectives import L1, Maximum, read_nonsmooth
from ..problem.problem import TapedPoint, TapedProblem
from ..shape.motion import Motion
from ..subproblem.pdas import ActiveSetSolver
from ..subproblem.preconditioner import LinearAlgebra
from ..subproblem.quadratic import SubproblemSolver
from ..subproblem.tao import TaoSolver
from ..tape.model import Model
from ..tape.snapshot import TapeValues
from ..tape.tracked import Track
from ..tape.wrappers import Unwrapped
from .garbage import GARBAGE_COLLECTION
from .options import Options, read_track
from .result import Result
from .user_code import AgreedForms, agreed_constraints, agreed_updates
from .watch import Watch

# A mesh does not resolve a shape more finely, and the last digits can cost its corner cells.
SHAPE_RTOL = 5e-4
SUBPROBLEM_SOLVERS: dict[str, Callable[..., SubproblemSolver]] = {
    "pdas": ActiveSetSolver,
    "tao": TaoSolver,
}


def solve(
    given: OptimizationProblem,
    metric: Choice,
    options: Options,
    callbacks: Sequence[Callback],
    track: Track,
    nonsmooth: L1 | Sequence[L1] | None,
    history: History | None = None,
    files: Files | None = None,
    keep: Callable[[Result], None] = lambda result: None,
) -> Result:
    """Check a problem, and run the method from its controls' values or from a checkpoint.

    Parameters
    ----------
    history, files
        A continuation's. By default the run starts its own, and takes the files from the options.
    keep
        Gets the result on every exit after the start was evaluated, exceptions included.
    """
    rf, factor = given.reduced_functional, -1.0 if isinstance(given, MaximizationProblem) else 1.0
    others: list[AbstractReducedFunctional] = []
    if isinstance(rf, Maximum):
        (rf, *others), factor = rf.functionals, factor * rf.scale
        if not factor > 0:
            raise ValueError(
                "A Maximum can only be minimised. To raise the least of several functionals, "
                "minimise the Maximum of their negatives."
            )
    functional = Unwrapped(rf, factor)
    comm, history = functional.comm, history or History()
    # Whatever fails on one rank outside an agreement of its own ends up here, and aborts the job.
    with Agreement(comm, "VMPT"), GARBAGE_COLLECTION.around_run(comm):
        files = files or Files(
            source_of(options.checkpoint, options.resume, comm), options.checkpoint
        )
        model = Model(functional, options.cache, options.self_check, read_track(track))
        model.motion = Motion(model.cache, model.space)  # type: ignore[attr-defined]
        model.has_motion = any(comm.allgather(bool(model.motion)))  # type: ignore[attr-defined]
        if model.has_motion:
            model.guard_meshes(model.motion.home, model.motion.at)
        with placed(model.reference):
            limits = Constraints(model, given.bounds, agreed_constraints(given.constraints, comm))
            problem = TapedProblem(model, limits, read_nonsmooth(nonsmooth), others, factor)
        return _run(problem, metric, options, Callbacks(callbacks, comm), history, files, keep)


def _run(
    problem: TapedProblem,
    metric: Choice,
    options: Options,
    callbacks: Callbacks,
    history: History,
    files: Files,
    keep: Callable[[Result], None],
) -> Result:
    model, comm = problem.model, problem.model.functional.comm
    say, forms = Progress(comm, options.disp).say, AgreedForms(metric, comm)
    checkpoints, x = Checkpoints(problem, files), problem.constraints.start
    if saved := checkpoints.load():
        x, history = saved.vectors[0], history.resumed(saved.history)
        say(f"VMPT resumes at iteration {saved.header['iterate']['index']}.")
    elif problem.constraints.was_projected:
        say("The start broke the constraints, and was projected onto them.")

    parameters = petsctools.flatten_parameters(options.solver_parameters)
    algebra = LinearAlgebra(model.space.dimension, parameters, options.options_prefix)
    fits = saved.fits if saved else {}
    problem = problem.of_shapes(shape_controls(problem, forms.metric, fits))
    if saved and saved.multipliers:
        problem = problem.with_multipliers(saved.multipliers)
    evaluated = cache(partial(problem.starting_at, x))
    stack, fits = build_metric(problem, forms.metric, options.maxcor, x, evaluated, fits, algebra)
    metric = stack.shown
    stack = replace(stack, updates=agreed_updates(stack.updates, comm))
    if fits and not saved:
        say("VMPT chose metric=" + re.sub(r"\b(?=[A-Z]\w*\()", "vmpt.", repr(metric)))
    start, settings = evaluated(), options.settings
    if settings.rtol is None and settings.tol is None:
        # Under pointwise limits, no more accuracy would last an update of the multipliers.
        looser = [settings.pointwise_rtol] * bool(problem.multipliers)
        looser += [SHAPE_RTOL] * stack.base.follows_shape
        settings = replace(settings, rtol=max(looser, default=None))
    state = State.first(problem, settings, stack, start, history.first_index)
    if problem.multipliers and not saved:
        with closing(ActiveSetSolver(algebra)) as first_solver:
            finder = DirectionFinder(first_solver)
            multipliers = first_multipliers(problem, start, stack.operator(start), finder)
        state = state.with_multipliers(replace(multipliers, index=state.index))
        stack.base.outdate()
    checkpoints.note_start(start)

    def save(state: State) -> None:
        checkpoints.save(state, history.records, fits)

    first = saved.restore(state) if saved else state
    watch = Watch(first, options, history, callbacks, save)
    with closing(SUBPROBLEM_SOLVERS[options.subproblem](algebra, watch.must_stop)) as solver:
        finder, reason = DirectionFinder(solver), Reason.INTERRUPTED
        try:
            with Agreement(comm, "the iteration", mild=(KeyboardInterrupt,)), watch.interrupt:
                reason = watch.explained(descend(first, finder, watch))
        except KeyboardInterrupt:
            pass
        except Exception as error:
            reason = Reason.INTERRUPTED
            watch.diagnosis = f"It was not Ctrl-C that ended it, but the error {error!r}."
            try:
                values = model.freeze(watch.evaluation, runs_hooks=False)
                keep(_result(problem, watch, finder, reason, forms.for_result(metric), values))
            except Exception as later:  # The first error is the cause, and must not be hidden.
                error.add_note(f"The last iterate could not be evaluated again: {later!r}.")
            try:
                save(watch.state)
            except Exception as later:
                error.add_note(f"The last iterate is not in the checkpoint: {later!r}.")
            model.release()
            raise
    values = model.freeze(watch.evaluation)
    keep(result := _result(problem, watch, finder, reason, forms.for_result(metric), values))
    save(watch.state)
    watch.end()
    problem.constraints.confirm_affine(watch.state.point.x)
    model.settle(watch.evaluation)
    watch.show_meshes()
    model.release()
    return result


def _result(
    problem: TapedProblem,
    watch: Watch,
    finder: DirectionFinder,
    reason: Reason,
    metric: Choice,
    values: TapeValues,
) -> Result:
    model, admissible = problem.model, problem.admissible
    point, direction = cast(TapedPoint, watch.state.point), watch.direction
    rows = admissible.row_values(point.x)
    missed = rows - np.clip(rows, admissible.row_lower, admissible.row_upper)
    violations = np.abs([*missed, *excess(problem, point.constraints)])
    stationarity, multipliers = math.nan, np.full_like(violations, np.nan)
    if direction is not None and direction.is_finished:
        # While a run restores feasibility, the nonlinear rows have no multipliers.
        missing = len(violations) - len(direction.multipliers)
        multipliers = np.pad(direction.multipliers, (0, missing))
        stationarity = direction.stationarity
    subproblem = max(finder.seconds - model.seconds["hessian"], 0.0)
    timings = model.seconds | {"subproblem": subproblem, "callbacks": watch.seconds}
    total = watch.history.seconds
    timings |= {"other": max(total - sum(timings.values()), 0.0), "total": total}
    diagnosis = direction.detail if direction and reason is Reason.SUBPROBLEM else watch.diagnosis
    if reason is Reason.EVALUATION and model.failure is not None:
        diagnosis = f"The last failure was {model.failure!r}."
    pointwise, limits = problem.constraints.pointwise, watch.state.phase.problem.multipliers
    fields, misses = list[object](), []
    if pointwise is not None and limits is not None:
        fields = pointwise.by_constraint(limits.estimates(point.limited))
        misses = limits.violations(point.limited).tolist()
        diagnosis = pointwise.worst(point.limited) if reason is Reason.INFEASIBLE else diagnosis
    levels = point.levels if problem.others else np.zeros(0)
    has_shares = direction is not None and len(direction.shares) == len(levels)
    shares = direction.shares.clip(0, 1) if direction and has_shares else np.nan * levels
    return Result(
        control=one_or_list(model.space.unpack(point.x)),
        reason=reason,
        iterations=watch.state.index,
        objective=model.functional.sign * point.objective,
        stationarity=stationarity,
        objective_evaluations=model.counts["objective"],
        derivative_evaluations=model.counts["derivative"],
        hessian_evaluations=model.counts["hessian"],
        multipliers=problem.constraints.by_constraint(multipliers, fields),
        violations=problem.constraints.by_constraint(violations, misses),
        values=tuple(map(float, levels)),
        weights=tuple(map(float, shares)),
        history=list(watch.history.records),
        timings=model.functional.comm.bcast(timings),  # One clock for all.
        metric=metric,
        tape=model.report(),
        diagnosis=diagnosis,
        _values=values,
        _optimum=Optimum(
            model.space,
            point.x.copy(),
            model.functional.comm,
            point.evaluation.configuration.placement,
        ),
    )
