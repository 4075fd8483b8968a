"""Solves a sequence of problems, each from the solution of the last."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import firedrake as fd
from pyadjoint import Tape, set_working_tape, stop_annotating
from pyadjoint.optimization.optimization_problem import OptimizationProblem
from pyadjoint.tape import continue_annotation

from ..drivers.garbage import collect
from ..drivers.options import Given, read_options
from ..drivers.result import Result, StageEnd, raise_unless_converged
from ..drivers.solve import solve
from ..drivers.solver import VMPTSolver
from ..fem.controls import Controls, one_or_list
from ..fem.placement import Placement, place_anew
from ..fem.values import duplicate
from ..io import atomic_file
from ..io.callbacks import Callback, read_callbacks
from ..io.checkpoint_format import Header
from ..io.checkpoints import Files, source_of
from ..io.progress import Progress
from ..io.records import History, Record
from ..linalg.collective_errors import CollectiveErrors
from ..problem.box import Bounds
from .adaptation import Adaptation
from .refinement import refined_uniformly
from .stage import Stage, check_meshes
from .transfer import moved

Build = Callable[..., VMPTSolver | OptimizationProblem]
COUNTS = ("objective_evaluations", "derivative_evaluations", "hessian_evaluations")


def continuation(
    build: Build,
    mesh: fd.MeshGeometry,
    stages: Sequence[Stage],
    *,
    start: Controls = 0.0,
    options: Given = None,
    callback: Callback | list[Callback] | None = None,
) -> Result:
    """Solve one problem for each stage, each from the solution of the last.

    Parameters
    ----------
    build
        ``build(mesh, start, **parameters)`` returns a `VMPTSolver` or a ``MinimizationProblem``.
        It is called with annotation on, on a fresh tape, for each stage and each new mesh. It
        should give the control the value ``start``, as in ``phi.interpolate(start)``. To track
        numbers, give the solver its ``track``.
    mesh
        The mesh that the stages use or refine. It may be None if each has its own.
    start
        The first stage's start: a number, a ``Constant``, a ``Function``, a list of those for
        several controls, or a function that takes a mesh and returns one.
    options
        As for ``minimize``, ``tol`` included. ``maxiter`` holds for each stage, and ``max_time``,
        ``checkpoint`` and ``resume`` for all of them together.
    callback
        As for ``minimize``. The iterations are numbered through all stages.

    Returns
    -------
    Result
        That of the last stage, with the history, the counts and the times of all. Its
        ``stages`` have the result of each.
    """
    if not stages or not all(isinstance(stage, Stage) for stage in stages):
        raise TypeError("stages must be a list such as [Stage(eps=0.04), Stage(eps=0.02)].")
    if mesh is None and any(stage.mesh is None for stage in stages):
        raise ValueError("Give continuation a mesh, or give every Stage its own.")
    with stop_annotating():
        check_meshes(stages, mesh)
        return _Continuation(build, mesh, stages, start, options, read_callbacks(callback)).solve()


class _Continuation:
    def __init__(
        self,
        build: Build,
        mesh: fd.MeshGeometry,
        stages: Sequence[Stage],
        start: Controls,
        options: Given,
        callbacks: list[Callback],
    ) -> None:
        self._build = build
        self._mesh = mesh
        self._stages = list(stages)
        self._start = start
        self._given = options
        self._options = read_options(options)
        self._callbacks = callbacks
        self._started = self._paused = time.perf_counter()
        self._history: list[Record] = []
        self._counts: Counter[str] = Counter()
        self._timings: dict[str, float] = {}
        self._control: Controls | None = None
        self._bounds: Bounds = None
        self._result: Result | None = None
        self._ended: dict[int, Result] = {}
        self._unbuilt: Placement = []

    def solve(self) -> Result:
        first = self._base_mesh(self._stages[0])
        self._comm = first.comm
        self._progress = Progress(first.comm, self._options.disp)
        with CollectiveErrors(self._comm, "a continuation"):
            return self._solve_stages(first)

    def _solve_stages(self, first: fd.MeshGeometry) -> Result:
        self._everyone = self._comm  # In an ensemble, the first stage shows who else takes part.
        self._source = source_of(self._options.checkpoint, self._options.resume, self._comm)
        self._own_files: set[Path | None] = {self._options.checkpoint}
        header = self._resumed_header()
        first_stage = header["continuation"]["stage"] if header else 0
        for number in range(first_stage, len(self._stages)):
            self._take_back_move()
            base = first if number == 0 else self._base_mesh(self._stages[number])
            is_strict = self._solve_stage(number, base, header if number == first_stage else None)
            self._ended[number] = self._so_far()
            reason = self._ended[number].reason
            if is_strict:
                raise_unless_converged(self._combined())
            if reason.ends_continuation or number == len(self._stages) - 1:
                break
            self._progress.say(f"The stage ends. {reason.message}")
        result = self._combined()
        self._progress.say(result)
        return result

    def _solve_stage(self, number: int, base: fd.MeshGeometry, header: Header | None) -> bool:
        """Solve on as many meshes as it takes. Return whether non-convergence is an error."""
        stage = self._stages[number]
        first_index = self._history[-1].index if self._history else 0
        first_index = header["continuation"]["first_index"] if header else first_index
        adaptation = Adaptation(stage, base) if stage.adapt and stage.refine else None
        if adaptation is None:
            mesh = refined_uniformly(base, stage.refine)
        elif header:
            with fd.CheckpointFile(str(self._source), "r", comm=self._comm) as file:
                mesh = file.load_mesh(base.name)
        else:
            if self._control is None:
                problem = self._solver(stage, base)[0].problem
                values = [control.tape_value() for control in problem.reduced_functional.controls]
                self._control = one_or_list(values)
                self._bounds = problem.bounds
            mesh = adaptation.new_mesh(self._control, self._bounds)
        while True:
            is_strict, took_steps = self._solve_on(mesh, number, first_index, adaptation)
            assert self._result is not None
            if adaptation is None or not adaptation.wants_new_mesh(self._result, took_steps):
                return is_strict
            self._progress.say(
                "The fine zone no longer fits, so the stage goes on with a new mesh."
            )
            self._take_back_move()
            mesh = adaptation.new_mesh(self._control, self._bounds)

    def _take_back_move(self) -> None:
        """A displacement that is carried over counts from the mesh as ``build`` got it."""
        if self._result is not None and self._result._optimum.placement:
            place_anew(self._unbuilt)

    def _solve_on(
        self, mesh: fd.MeshGeometry, number: int, first_index: int, adaptation: Adaptation | None
    ) -> tuple[bool, bool]:
        stage = self._stages[number]
        self._result = None
        collect(self._comm)
        cells = mesh.comm.allreduce(mesh.cell_set.size)
        self._progress.say(f"Stage {number + 1} of {len(self._stages)}, {cells} cells: {stage!r}")
        solver, tape = self._solver(stage, mesh)
        options = read_options(self._given, solver.parameters, stage.options)
        if options.checkpoint not in self._own_files:  # The stage's solver has named another file.
            source_of(options.checkpoint, False, self._comm)
            self._own_files.add(options.checkpoint)
        left = self._options.max_time - (time.perf_counter() - self._started)
        options = replace(options, maxiter=first_index + options.maxiter, max_time=max(left, 0.0))
        self._bounds = solver.problem.bounds
        callbacks = [*read_callbacks(solver.callback), *self._callbacks]
        if adaptation is not None:
            adaptation.begin(mesh, self._bounds)
            callbacks.append(adaptation)
        progress = {"stage": number, "first_index": first_index, "stages": self._names(number)}
        files = Files(self._source, options.checkpoint, progress)
        self._source = None
        history = History(self._history, number, time.perf_counter() - self._paused)
        with set_working_tape(tape):
            result = solve(
                solver.problem,
                solver.metric,
                options,
                callbacks,
                solver.track,
                solver.nonsmooth,
                solver.verify,
                history,
                files,
            )
        self._everyone = result._comm
        self._result = result
        self._history = result.history
        self._control = result.control
        self._paused = time.perf_counter()
        self._counts.update({name: getattr(result, name) for name in COUNTS})
        self._timings = {k: self._timings.get(k, 0.0) + v for k, v in result.timings.items()}
        return options.error_on_nonconvergence, result.iterations > history.first_index

    def _solver(self, stage: Stage, mesh: fd.MeshGeometry) -> tuple[VMPTSolver, Tape]:
        start = self._start if self._control is None else self._control
        if callable(start) and not hasattr(start, "ufl_shape"):
            with CollectiveErrors(self._everyone, "start"):
                start = start(mesh)
        start = moved(start, mesh)
        self._unbuilt = [(mesh, duplicate(mesh.coordinates))]
        with (
            set_working_tape(Tape()) as tape,
            stop_annotating(),
            CollectiveErrors(self._everyone, "build"),
        ):
            continue_annotation()
            built = self._build(mesh, start, **stage.parameters)
        solver = VMPTSolver(built) if isinstance(built, OptimizationProblem) else built
        if not isinstance(solver, VMPTSolver):
            raise TypeError(
                f"build returned a {type(built).__name__}. Return MinimizationProblem(rf, bounds, "
                "constraints), or a VMPTSolver for it."
            )
        if self._control is not None:
            values = start if isinstance(start, list) else [start]
            controls = solver.problem.reduced_functional.controls
            for control, value in zip(controls, values, strict=True):
                is_function = isinstance(value, fd.Function)
                if not is_function or value.function_space() == control.function_space():
                    control.update(value)
        return solver, tape

    def _base_mesh(self, stage: Stage) -> fd.MeshGeometry:
        mesh = self._mesh if stage.mesh is None else stage.mesh
        return mesh if isinstance(mesh, fd.MeshGeometry) else mesh()

    def _names(self, number: int) -> list[str]:
        return [repr(stage) for stage in self._stages[: number + 1]]

    def _resumed_header(self) -> Header | None:
        if self._source is None:
            return None
        header = atomic_file.read_header(self._source, self._comm)
        context = header["continuation"]
        if not context or context["stages"] != self._names(context["stage"]):
            raise ValueError(
                f"The checkpoint {self._source} is from another problem: its stages so far are "
                f"{context['stages'] if context else 'none'}. It was left as it is. Give another "
                "path to start afresh."
            )
        return header

    def _combined(self) -> Result:
        last_records = {record.stage: record for record in self._history}
        stages = [StageEnd.of(record, self._ended.get(n)) for n, record in last_records.items()]
        return replace(self._so_far(), stages=stages)

    def _so_far(self) -> Result:
        assert self._result is not None
        timings = dict(self._timings)
        total = self._comm.bcast(time.perf_counter() - self._started)
        timings["other"] += total - timings["total"]
        optimum = self._result._optimum
        return replace(
            self._result,
            timings=timings | {"total": total},
            control=one_or_list(optimum.space.unpack(optimum.x)),
            history=list(self._history),
            objective_evaluations=self._counts["objective_evaluations"],
            derivative_evaluations=self._counts["derivative_evaluations"],
            hessian_evaluations=self._counts["hessian_evaluations"],
        )
