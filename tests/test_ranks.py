"""A failure on one rank is a failure on all, or aborts the job. Nothing hangs."""

import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from firedrake import *
from firedrake.adjoint import *
from problems import *
from pyadjoint.optimization.constraints import InequalityConstraint
from small_problem import FAST, fit, slowly

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import plot_phases

pytestmark = pytest.mark.timeout(120)


class Fault:
    """Passes its argument on, until the last rank raises at the given call."""

    def __init__(self, call, error=KeyError):
        self.left, self.error = call, error

    def __call__(self, value=None, *_):
        self.left -= 1
        if self.left == 0 and COMM_WORLD.rank == COMM_WORLD.size - 1:
            raise self.error("injected")
        return value


def still_in_step():
    assert slowly(fit(), {"rtol": 1e-6}).objective == pytest.approx(1 / 6)


def hand_written(in_function, in_jacobian):
    class Small(InequalityConstraint):
        def function(self, m):
            return [in_function(1 - assemble(m[0] * m[0] * dx))]

        def jacobian(self, m):
            return [in_jacobian(assemble(derivative(-m[0] * m[0] * dx, m[0])))]

    return Small()


def own_metric(fault):
    class Own(vmpt.Metric):
        def build(self, context):
            return fault(context.base)

    return Own(vmpt.L2())


def hook(name, owner="rf"):
    def arm(problem, fault):
        hook = (lambda _, parts, __: fault(parts)) if name == "derivative_cb_post" else fault
        setattr(getattr(problem, owner), name, hook)
        limits = [vmpt.Limit(problem.limited, at_most=1)] * (owner != "rf")
        return {
            "constraints": limits,
            "metric": vmpt.Newton(vmpt.L2()) if "hess" in name else vmpt.L2(),
        }

    return arm


PLACES = {
    **{name: (hook(name), 3) for name in ("eval_cb_pre", "eval_cb_post")},
    "hessian_cb_pre": (hook("hessian_cb_pre"), 1),
    **{name: (hook(name), 3) for name in ("derivative_cb_pre", "derivative_cb_post")},
    "a hook at the start": (hook("eval_cb_pre"), 1),
    "a Limit's hook": (hook("eval_cb_pre", "limited"), 6),
    "callback": (lambda _, fault: {"callback": fault}, 2),
    "function": (lambda _, fault: {"constraints": hand_written(fault, Fault(0))}, 6),
    "jacobian": (lambda _, fault: {"constraints": hand_written(Fault(0), fault)}, 6),
    "FormMetric": (lambda _, f: {"metric": vmpt.FormMetric(lambda p, y, m: f(p * y * dx))}, 1),
    "Metric": (lambda _, fault: {"metric": own_metric(fault)}, 2),
}


@pytest.mark.parallel(2)
@pytest.mark.parametrize("place", PLACES)
def test_an_error_on_one_rank_is_raised_on_all(place):
    (arm, call), problem = PLACES[place], fit()
    with pytest.raises(KeyError, match="injected"):
        slowly(problem, **arm(problem, Fault(call)))
    still_in_step()


@pytest.mark.parallel(2)
def test_an_error_that_cannot_be_pickled_arrives_as_its_base_class():
    class LocalError(ValueError):
        pass

    with pytest.raises(ValueError, match="injected"):
        slowly(fit(), callback=Fault(1, LocalError))


@pytest.mark.parallel([1, 2])
def test_a_run_that_dies_says_that_it_was_not_ctrl_c():
    problem = MinimizationProblem(fit().rf)
    solver = vmpt.VMPTSolver(problem, FAST, metric=vmpt.L2(), callback=Fault(2))
    with pytest.raises(KeyError):
        solver.solve()
    assert solver.result.iterations == 2
    assert "not Ctrl-C" in solver.result.diagnosis and "injected" in solver.result.diagnosis


@pytest.mark.parallel(2)
@pytest.mark.parametrize("place", ["build", "start"])
def test_a_continuation_fails_on_all_ranks(place):
    def build(mesh, start):
        pause_annotation()
        return in_build(MinimizationProblem(fit(mesh=mesh).rf))

    in_build, in_start = Fault(2 * (place == "build")), Fault(place == "start")
    stages, start = [vmpt.Stage(), vmpt.Stage()], lambda mesh: in_start(0.0)
    with pytest.raises(KeyError, match="injected"):
        vmpt.continuation(build, UnitIntervalMesh(7), stages, start=start, options=FAST)
    still_in_step()


@pytest.mark.parallel(2)
def test_a_stop_on_one_rank_leaves_the_mesh_fit_for_the_next_problem():
    mesh = UnitIntervalMesh(7)
    for _ in range(2):
        stopped = slowly(fit(mesh=mesh), callback=Fault(2, StopIteration))
        assert (stopped.reason, stopped.iterations) == (vmpt.Reason.CALLBACK, 2)
        assert slowly(fit(mesh=mesh)).objective == pytest.approx(1 / 6)


def bratu(comm, loads):
    space = FunctionSpace(UnitIntervalMesh(20, comm=comm), "CG", 1)
    m, w, j = Function(space), TestFunction(space), 0
    with taping():
        for load in loads:
            u, condition = Function(space), DirichletBC(space, 0, "on_boundary")
            residual = (inner(grad(u), grad(w)) - Constant(load) * m * exp(u) * w) * dx
            solve(residual == 0, u, condition, solver_parameters={"snes_max_it": 10})
            j += assemble(((u - 0.6) ** 2 + 1e-3 * m * m) * dx)
    return j, Control(m)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("cache", [True, False])
def test_an_ensemble_whose_member_diverges_takes_the_steps_of_one_tape(cache):
    ensemble, loads = Ensemble(COMM_WORLD, 1), [0.1, 1.0]
    options = {"maxiter": 4, "error_on_nonconvergence": False, "cache": cache}
    metric = vmpt.LBFGS(vmpt.L2(1e-3))
    whole = run(ReducedFunctional(*bratu(ensemble.comm, loads)), options, metric=metric)
    j, control = bratu(ensemble.comm, [loads[COMM_WORLD.rank]])
    rf = EnsembleReducedFunctional(j, control, ensemble)
    result = run(rf, options, metric=metric, track={"j": j})
    assert result.objective_evaluations == whole.objective_evaluations > 6
    assert result.value("j") == pytest.approx(whole.objective) == result.objective


@pytest.mark.parallel(2)
@pytest.mark.parametrize("place", ["j", "j'", "the self-check", "a constraint"])
def test_a_block_that_fails_on_one_member_only_shortens_a_step(place, folder):
    ensemble = Ensemble(COMM_WORLD, 1)
    problem = fit(mesh=UnitIntervalMesh(7, comm=ensemble.comm))
    with taping():
        size = assemble(problem.m * problem.m * dx)
        limited = EnsembleReducedFunctional(size, Control(problem.m), ensemble)
    rf = EnsembleReducedFunctional(
        problem.rf.functional, problem.rf.controls[0], ensemble, tape=problem.tape
    )
    is_cached = place == "the self-check"  # Then only the check runs pyadjoint's own block.
    block = (
        limited.local_reduced_functional.tape if place == "a constraint" else problem.tape
    ).get_blocks()[-1]
    name = "evaluate_adj" if place == "j'" else "recompute"
    method, fault = (
        getattr(block, name),
        Fault({"the self-check": 1, "a constraint": 7}.get(place, 4), ConvergenceError),
    )
    setattr(block, name, lambda *args, **keywords: fault(method(*args, **keywords)))
    options = {"cache": is_cached, "self_check": is_cached, "checkpoint": folder / "run.h5"}
    result = run(rf, options, metric=vmpt.L2(), constraints=vmpt.Limit(limited, at_most=1))
    assert fault.left < 0 and result.objective == pytest.approx(2 / 6)
    result.save(folder / "result.h5")
    assert vmpt.load_result(folder / "result.h5", ensemble.comm).history == result.history


@contextmanager
def full_disk(rank, room):
    """Let no file that this rank writes grow beyond so many bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if COMM_WORLD.rank == rank:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("rank", {0, COMM_WORLD.size - 1})
def test_a_full_disk_leaves_checkpoints_and_results_whole(folder, rank):
    options = {"checkpoint": folder / "run.h5", "resume": True, "checkpoint_every": 1}
    slowly(fit(), options | {"maxiter": 1})
    result = slowly(fit(), options | {"maxiter": 2})
    result.save(folder / "result.h5")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for write in (lambda: slowly(fit(), options), lambda: result.save(folder / "result.h5")):
        with pytest.raises(OSError, match="too large"), full_disk(rank, 20_000):
            write()
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    COMM_WORLD.barrier()
    assert slowly(fit(), options | {"checkpoint_every": 1000}).converged


@pytest.mark.parallel(2)
@pytest.mark.parametrize("kind", ["CSV", "ParaView", "plot", "picture"])
def test_a_full_disk_under_other_files_is_an_error_on_all_ranks(folder, kind):
    problem, square = fit(), FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
    write = {
        "CSV": lambda: slowly(fit(), callback=vmpt.CSVHistory(folder / "run.csv")),
        "ParaView": lambda: slowly(problem, callback=vmpt.ParaViewSeries(folder / "run.pvd")),
        "plot": lambda: slowly(problem).plot(folder / "run.png"),
        "picture": lambda: plot_phases(Function(square), folder / "run.png"),
    }[kind]
    write()  # The compiler needs the disk too.
    with pytest.raises(OSError, match="too large"), full_disk(int(kind == "ParaView"), 400):
        write()
    still_in_step()


SCRIPT = """
from small_problem import *
from firedrake_vmpt.linalg import collective_errors

collective_errors.GRACE = 1.0

def collective(iteration):
    if COMM_WORLD.rank == 1:
        raise KeyError("injected")
    COMM_WORLD.barrier()

try:
    slowly(fit(), callback=collective)
except Exception as error:
    print("caught", repr(error))
"""


def on_two_ranks():
    command = ["mpiexec", "-n", "2", sys.executable, "-c", SCRIPT]
    keywords = {"cwd": Path(__file__).parent, "env": os.environ, "text": True}
    return subprocess.run(["timeout", "100", *command], capture_output=True, **keywords)


def test_a_rank_that_the_others_cannot_follow_aborts_the_job_with_the_cause():
    ended = on_two_ranks()
    assert ended.returncode and "caught" not in ended.stdout
    assert "aborts the job: rank 1 raised KeyError('injected') in a callback" in ended.stderr
