"""The one way into the method, which ``minimize``, `VMPTSolver` and `continuation` share."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace

import petsctools
from pyadjoint.optimization.optimization_problem import MaximizationProblem, OptimizationProblem

from ..fem.placement import placed
from ..io.callbacks import Callback, Callbacks
from ..io.checkpoints import Checkpoints, Files, source_of
from ..io.progress import Progress
from ..io.records import History
from ..linalg.collective_errors import CollectiveErrors
from ..method.direction import DirectionFinder, Subproblem
from ..method.loop import descend
from ..method.reason import Reason
from ..method.settings import Settings
from ..method.state import State
from ..metrics.default import Chosen, build_metric
from ..metrics.updates import Choice
from ..problem.assembly import Constraints
from ..problem.problem import TapedProblem
from ..problem.term import CompositeFunctional, Feature
from ..shape.term import guard_moving_meshes
from ..subproblem.pdas import ActiveSetSolver
from ..subproblem.preconditioner import LinearAlgebra
from ..subproblem.quadratic import SubproblemSolver
from ..subproblem.tao import TaoSolver
from ..tape.model import Model
from ..tape.outputs import has_hooks
from ..tape.tracked import Track
from ..tape.wrappers import Unwrapped
from .garbage import GARBAGE_COLLECTION
from .options import Options, read_nonsmooth, read_track
from .result import Result
from .watch import Watch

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
    nonsmooth: Feature | Sequence[Feature] | None,
    verify: Callable[..., float] | None = None,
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
    rf = given.reduced_functional
    factor = -1.0 if isinstance(given, MaximizationProblem) else 1.0
    features = read_nonsmooth(nonsmooth)
    outer_scale = None
    if isinstance(rf, CompositeFunctional):
        if verify is not None:
            raise ValueError(
                f"verify compares one j with its tape, and a {type(rf).__name__} has several. "
                "Verify each of them in a short run of its own."
            )
        features.append(rf)
        outer_scale = factor * rf.scale
        rf, factor = rf._split(factor)
    functional = Unwrapped(rf, factor, options.apply_riesz, outer_scale)
    comm = functional.comm
    history = history or History()
    # Whatever fails on one rank outside an inner such block ends up here, and aborts the job.
    with CollectiveErrors(comm, "VMPT"), GARBAGE_COLLECTION.around_run(comm):
        if files is None:
            files = Files(source_of(options.checkpoint, options.resume, comm), options.checkpoint)
        say = Progress(comm, options.disp).say
        model = Model(functional, options.cache, options.self_check, read_track(track), verify, say)
        features += guard_moving_meshes(model)
        with placed(model.reference):
            constraints = Constraints(model, given.bounds, given.constraints, features)
        problem = TapedProblem(model, constraints)
        parameters = petsctools.flatten_parameters(options.solver_parameters)
        algebra = LinearAlgebra(model.space.dimension, parameters, options.options_prefix)
        with _naming_apply_riesz(functional):
            watch = _start(
                problem, metric, options, algebra, Callbacks(callbacks, comm), history, files
            )
            return _run(watch, options, algebra, keep)


@contextmanager
def _naming_apply_riesz(functional: Unwrapped) -> Iterator[None]:
    """A hook may fail on a Cofunction itself, or keep it for a callback that fails later."""
    try:
        yield
    except Exception as error:
        if has_hooks(functional.local, ["derivative_cb_post"]) and not functional.apply_riesz:
            error.add_note(
                "This functional's derivative_cb_post gets Cofunctions. If it was written for "
                'L-BFGS-B, which gives it Functions, pass options={"apply_riesz": True}.'
            )
        raise


def _start(
    problem: TapedProblem,
    metric: Choice,
    options: Options,
    algebra: LinearAlgebra,
    callbacks: Callbacks,
    history: History,
    files: Files,
) -> Watch:
    """Return an observer that stands at the first state, of a new run or of one that resumes."""
    say = Progress(problem.model.functional.comm, options.disp).say
    checkpoints = Checkpoints(problem, files)
    saved = checkpoints.load()
    if saved is not None:
        say(f"VMPT resumes at iteration {saved.header['iterate']['index']}.")
        chosen = build_metric(
            saved.problem, metric, options.maxcor, saved.x, saved.weights, algebra
        )
        state = saved.state(chosen.start, chosen.stack, _settings(options, chosen))
        history = history.resumed(saved.history)
    else:
        if problem.constraints.was_projected:
            say("The start broke the constraints, and was projected onto them.")
        chosen = build_metric(
            problem, metric, options.maxcor, problem.constraints.start, {}, algebra
        )
        if chosen.weights:
            say("VMPT chose metric=" + re.sub(r"\b(?=[A-Z]\w*\()", "vmpt.", repr(chosen.shown)))
            say("\n".join(chosen.reasons))
        state = _first_state(chosen, _settings(options, chosen), history.first_index, algebra)
    checkpoints.note_start(chosen.start, chosen.weights)
    return Watch(state, chosen.shown, options, history, callbacks, checkpoints)


def _settings(options: Options, chosen: Chosen) -> Settings:
    settings = options.settings
    if settings.rtol is not None or settings.tol is not None:
        return settings
    loosest = (term.default_rtol(settings) for term in chosen.start.problem.terms)
    return replace(settings, rtol=max(filter(None, loosest), default=None))


def _first_state(chosen: Chosen, settings: Settings, index: int, algebra: LinearAlgebra) -> State:
    """Let the terms look at the first subproblem, and evaluate again if that changes any."""
    point = chosen.start
    stack = chosen.stack
    problem = point.problem
    steps = problem.admissible.steps_from(point.x)
    with closing(ActiveSetSolver(algebra)) as solver:
        for term in problem.terms:
            first = Subproblem(point.gradient, steps, stack.operator(point), len(steps.rows))
            started = term.started(point.smooth, first, DirectionFinder(solver), index)
            if started is not None:
                problem = problem.with_term(started)
    if problem is not point.problem:
        point = problem.at(point.x)
        stack = replace(stack, base=stack.base.outdated())
    return State.first(problem, settings, stack, point, index)


def _run(
    watch: Watch, options: Options, algebra: LinearAlgebra, keep: Callable[[Result], None]
) -> Result:
    model = watch.model
    reason = Reason.INTERRUPTED
    with closing(SUBPROBLEM_SOLVERS[options.subproblem](algebra, watch.must_stop)) as solver:
        finder = DirectionFinder(solver)
        together = CollectiveErrors(
            model.functional.comm, "the iteration", mild=(KeyboardInterrupt,)
        )
        try:
            with together, watch.interrupt:
                reason = watch.explained(descend(watch.state, finder, watch))
        except KeyboardInterrupt:
            pass
        except Exception as error:
            _rescue(watch, finder, error, keep)
            raise
    result = watch.result(reason, finder, model.freeze(watch.point.evaluation))
    keep(result)
    watch.save()
    watch.end()
    watch.point.problem.constraints.confirm_affine(watch.point.x)
    model.settle(watch.point.evaluation)
    watch.show_meshes()
    model.release()
    return result


def _rescue(
    watch: Watch, finder: DirectionFinder, error: Exception, keep: Callable[[Result], None]
) -> None:
    """Keep the last iterate after an error. That error is the cause, and no later one hides it."""
    watch.diagnosis = f"It was not Ctrl-C that ended it, but the error {error!r}."
    try:
        values = watch.model.freeze(watch.point.evaluation, runs_hooks=False)
        keep(watch.result(Reason.INTERRUPTED, finder, values))
    except Exception as later:
        error.add_note(f"The last iterate could not be evaluated again: {later!r}.")
    try:
        watch.save()
    except Exception as later:
        error.add_note(f"The last iterate is not in the checkpoint: {later!r}.")
    watch.model.release()
