"""A run that is stopped and resumed at every iteration is the whole run."""

import xml.etree.ElementTree

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from modes import Modes
from problems import *
from thin_interface import build_cantilever

import firedrake_vmpt as vmpt
from firedrake_vmpt.io import atomic_file

from densities import Sheet, long_beam
from inversions import inversion

GO_ON = {"error_on_nonconvergence": False, "self_check": False}


class SecantScaled(vmpt.Metric):
    """A metric from outside the package: the base, times Barzilai and Borwein's factor."""

    def build(self, context):
        return context.base.times(context.memory.get("factor", 1.0))

    def learn(self, context, step, change):
        dot = context.base.layout.dot
        factor = dot(step, change) / dot(step, context.base(step))
        return {"factor": factor, "last step": (step,)} if factor > 0 else context.memory


def beam_with(make_metric):
    def problem():
        beam = cantilever(4)
        return beam.rf, beam.limits | {"metric": make_metric(beam.base)}

    return problem


def modes_from(start, limit, **keywords):
    def problem():
        modes = Modes(8)
        modes.rf(Function(modes.f).assign(start))
        return modes.rf, keywords | {"constraints": vmpt.Limit(modes.state, at_most=limit)}

    return problem


def sheet():
    problem = Sheet(0.4)
    return problem.rf, problem.keywords()


def follows_the_iterate(_):
    return vmpt.FormMetric(lambda p, y, control: (1 + control**2) * p * y * dx)


PROBLEMS = {
    "Prior": lambda: (inversion(4, "variation", count=5).rf, {}),
    "Density": lambda: (long_beam(16).rf, {"bounds": (0, 1), "constraints": vmpt.Mean(0.5)}),
    "moving asymptotes": sheet,
    "default": beam_with(lambda base: None),
    "H1": beam_with(lambda base: base),
    "FormMetric": beam_with(follows_the_iterate),
    "Newton": beam_with(vmpt.Newton),
    "SecondOrder": beam_with(vmpt.SecondOrder),
    "LBFGS of Newton": beam_with(lambda base: vmpt.LBFGS(vmpt.Newton(base), memory=2)),
    "own metric": beam_with(SecantScaled),
    "penalised": modes_from(0.0, 1.0),
    "restoring": modes_from(2.0, -100.0, bounds=(-1, 5), metric=vmpt.LBFGS(vmpt.L2())),
}


def figures(result):
    names = ("objective", "stationarity", "step_length", "step_norm", "scaling")
    return [[*(getattr(r, n) for n in names), *r.violations] for r in result.history]


@pytest.mark.parametrize("name", PROBLEMS)
def test_resuming_at_every_iteration_gives_the_whole_run(name, folder):
    rf, keywords = PROBLEMS[name]()
    # The limit that cannot be met is given up only after many steps.
    whole, phases = (
        run(rf, GO_ON | {"maxiter": 24 if name == "restoring" else 5}, **keywords),
        set(),
    )
    rf, keywords = PROBLEMS[name]()
    for maxiter in range(whole.iterations + 1):
        options = GO_ON | {"maxiter": maxiter, "checkpoint": folder / "run.h5", "resume": True}
        legs = run(rf, options, **keywords)
        phases.add(atomic_file.read_header(folder / "run.h5", COMM_WORLD)["phase"]["name"])
    assert whole.iterations > 2 and legs.reason is whole.reason
    assert np.allclose(figures(legs), figures(whole), rtol=1e-8, atol=1e-12)
    assert name not in ("penalised", "restoring") or name in phases


@pytest.mark.parallel([1, 2])
def test_a_metric_from_outside_the_package_works():
    problem = poisson_control(alpha=1e-2)
    result = run(problem.rf, metric=SecantScaled(vmpt.L2()))
    plain = run(poisson_control(alpha=1e-2).rf)
    assert result.objective == pytest.approx(plain.objective) and result.iterations < 15
    assert repr(result.metric) == "SecantScaled(L2(1))"


def test_restoration_keeps_the_users_scaling():
    rf, keywords = PROBLEMS["restoring"]()
    result = run(rf, GO_ON | {"lambda_initial": 0.3, "lambda_factor": 1}, **keywords)
    assert result.reason is vmpt.Reason.INFEASIBLE
    assert {record.scaling for record in result.history} == {0.3}


@pytest.mark.parallel([1, 2])
def test_a_run_that_dies_saves_its_last_iterate(folder):
    def die(_):
        if len(seen) == 3:
            raise ValueError("a fault in the user's hook, outside its domain")

    seen, beam, options = [], cantilever(4), GO_ON | {"checkpoint": folder / "run.h5"}
    beam.rf.eval_cb_pre = die
    with pytest.raises(ValueError, match="the user's hook"):
        run(beam.rf, options, callback=seen.append, **beam.limits)
    resumed = run(cantilever(4).rf, options | {"resume": True, "maxiter": 0}, **beam.limits)
    assert (resumed.iterations, resumed.objective) == (3, pytest.approx(seen[-1].objective))


def test_paraview_times_are_written_once_and_a_tilde_is_the_home_folder(folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.chdir(folder)
    monitors = [vmpt.ParaViewSeries("~/run.pvd"), vmpt.CSVHistory("~/run.csv")]
    beam, options = cantilever(4), GO_ON | {"resume": "~/early.h5"}
    run(
        beam.rf,
        GO_ON | {"maxiter": 2, "checkpoint": "~/early.h5"},
        callback=monitors,
        **beam.limits,
    )
    for maxiter in (2, 5, 4):  # The second stands for a run that was killed before its next save.
        result = run(beam.rf, options | {"maxiter": maxiter}, callback=monitors, **beam.limits)
    result.plot("~/run.png")
    sets = xml.etree.ElementTree.parse(folder / "run.pvd").iter("DataSet")
    assert [float(item.get("timestep")) for item in sets] == [0, 1, 2, 3, 4]
    assert {"early.h5", "run.csv", "run.png"} <= {path.name for path in folder.iterdir()}
    assert not (folder / "~").exists()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_an_equispaced_discontinuous_control_resumes(folder, quadrilateral):
    def advance(maxiter, **options):
        mesh = RectangleMesh(5, 3, 1, 1, quadrilateral=quadrilateral)
        m = Function(FunctionSpace(mesh, "DG", 1, variant="equispaced"))
        x, y = SpatialCoordinate(mesh)
        with taping():
            rf = ReducedFunctional(assemble((1 + 9 * x) * (m - y) ** 2 * dx), Control(m))
        return run(rf, GO_ON | {"maxiter": maxiter, **options}, metric=vmpt.LBFGS(vmpt.L2()))

    advance(2, checkpoint=folder / "run.h5")
    assert advance(4, resume=folder / "run.h5").objective == pytest.approx(advance(4).objective)


def test_a_noisy_j_does_not_let_another_problems_checkpoint_pass(folder):
    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2}
    options = GO_ON | {"maxiter": 2, "checkpoint": folder / "run.h5", "resume": True}
    run(poisson_control(solver_parameters=loose).rf, options)
    with pytest.raises(ValueError, match="another problem"):
        run(poisson_control(alpha=2e-4, solver_parameters=loose).rf, options)
    assert run(poisson_control(solver_parameters=loose).rf, options).iterations == 2


def test_a_constant_that_a_callback_changed_may_have_its_first_or_its_last_value(folder):
    problem, options = poisson_control(), GO_ON | {"maxiter": 3}
    saving = options | {"checkpoint": folder / "run.h5"}
    run(problem.rf, saving, callback=lambda it: it.index == 1 and problem.alpha.assign(1e-3))
    for alpha in (1e-4, 1e-3):
        resumed = run(poisson_control(alpha=alpha).rf, options | {"resume": folder / "run.h5"})
        assert resumed.iterations == 3
    with pytest.raises(ValueError, match="another problem"):
        run(poisson_control(alpha=1e-2).rf, options | {"resume": folder / "run.h5"})


def test_a_stages_solver_does_not_overwrite_a_file_that_the_run_did_not_write(folder):
    def build(mesh, start):
        solver = build_cantilever(mesh, start)
        solver.parameters = {"checkpoint": folder / "mine.h5"}
        return solver

    options, stages = GO_ON | {"disp": False, "maxiter": 1}, [vmpt.Stage(), vmpt.Stage()]
    vmpt.continuation(build, cantilever_mesh(4), stages, options=options)
    content = (folder / "mine.h5").read_bytes()
    with pytest.raises(FileExistsError):
        vmpt.continuation(build, cantilever_mesh(4), stages, options=options)
    assert (folder / "mine.h5").read_bytes() == content


@pytest.mark.parametrize(("stage", "whole"), [("tol", "gtol"), ("gtol", "tol")])
def test_a_stages_tolerance_overrides_the_runs_under_either_name(stage, whole):
    stages, options = [vmpt.Stage(options={stage: 1e-4})], GO_ON | {"disp": False, whole: 1.0}
    result = vmpt.continuation(build_cantilever, cantilever_mesh(4), stages, options=options)
    assert result.converged and result.stationarity <= 1e-4
