"""Results are values: tracked numbers, files, stages, and parameters that the tape ignores."""

import copy
import csv
import os
import pickle
import re
import subprocess
import sys
import warnings

import numpy as np
import pytest
from checkpoint_schedules import SingleMemoryStorageSchedule
from firedrake import *
from firedrake.adjoint import *
from manual import ROOT, examples
from problems import *
from pyadjoint import get_working_tape, maximize
from small_problem import FAST, fit, slowly

import firedrake_vmpt as vmpt
from firedrake_vmpt.drivers.options import read_options

pytestmark = pytest.mark.self_checked

QUIET = FAST | {"disp": False}


def close(value):
    return pytest.approx(value, rel=1e-4, abs=1e-12)


@pytest.mark.parallel([1, 2])
def test_nothing_that_comes_later_changes_a_result():
    problem = fit()
    m, weight, metric = problem.m, problem.weight, vmpt.LBFGS(vmpt.L2(problem.weight))
    keywords = {"metric": metric, "track": {"size": problem.size}, "full_output": True}
    returned, first = minimize(problem.rf, method="VMPT", options=QUIET, **keywords)
    history = copy.deepcopy(first.history)
    for changed in (returned, m, problem.u, first.value(m), first.value(weight), weight):
        changed.assign(0.01)
    second = minimize(problem.rf, method="VMPT", options=QUIET, **keywords)[1]
    assert second.value("size") == close(1 / 3 / 1.01**2)
    assert first.value(problem.size) == first.value("size") == close(1 / 12)
    assert assemble(first.control * first.control * dx) == close(1 / 12)
    assert assemble(first.value(weight * m * m * dx)) == close(1 / 12)
    assert np.allclose(first.value("u").dat.data_ro, 2 * first.control.dat.data_ro)
    assert float(first.value(weight)) == float(first.metric.base.weight) == 1
    assert first.history == history == pickle.loads(pickle.dumps(history))
    with pytest.raises(TypeError, match="cannot be changed"):
        first.history[0].tracked["size"] = 1


@pytest.mark.parallel([1, 2])
def test_tracked_numbers_are_everywhere_and_cost_no_evaluation(folder, capsys):
    def advance(maxiter):
        track = {"misfit": problem.misfit, r"=$\ρ$": problem.size}
        options = {"maxiter": maxiter, "checkpoint": folder / "run.h5", "resume": True}
        callbacks = [vmpt.CSVHistory(folder / "run.csv"), lambda i: seen.append(i.value("misfit"))]
        return slowly(problem, options | {"disp": True}, track=track, callback=callbacks)

    problem, seen = fit(), []
    assert advance(2).objective_evaluations == slowly(fit(), {"maxiter": 2}).objective_evaluations
    result = advance(4)
    misfits, sizes = np.array([list(record.tracked.values()) for record in result.history]).T
    assert (misfits[0], sizes[0]) == (close(1 / 3), 0) and seen == list(misfits[1:])
    assert misfits + sizes == pytest.approx([record.objective for record in result.history])
    with open(folder / "run.csv", encoding="utf-8") as file:
        assert [float(row[r"'=$\ρ$"]) for row in csv.DictReader(file)] == list(sizes)
    panel = result.plot(folder / "run.png").axes[-1]
    assert panel.get_title() == r"=$\ρ$" and list(panel.lines[0].get_ydata()) == list(sizes)
    printed = capsys.readouterr().out
    assert COMM_WORLD.rank or "misfit" in printed and f"{misfits[3]:.6g}" in printed


def test_bad_tracks_are_explained():
    problem = fit()
    for track, message in [
        ([problem.size], "must be a dictionary"),
        ({"a\nb": problem.size}, "a line of text"),
        ({"objective": problem.size}, "another name"),
        ({"size": problem.limited}, "rf.functional"),
        ({"size": 1.0}, "annotation on"),
        ({"size": AdjFloat(1.0)}, "not on the functional's tape"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            slowly(problem, track=track)


def test_tracking_under_a_checkpoint_schedule():
    m = fit().m
    (x,), j = SpatialCoordinate(m.function_space().mesh()), 0
    with taping() as tape:
        tape.enable_checkpointing(SingleMemoryStorageSchedule())
        control = Control(m)
        for _ in tape.timestepper(iter(range(2))):
            j += (misfit := assemble((m - x) ** 2 * dx))
        rf = ReducedFunctional(j, control)
        late = assemble(m * m * dx)
    result = run(rf, FAST, bounds=(0, 0.5), track={"last": misfit, "late": late})
    assert all(2 * record.tracked["last"] == close(record.objective) for record in result.history)
    assert result.value(late) == close(assemble(result.control**2 * dx))
    with pytest.raises(ValueError, match="schedule does not keep"):
        run(rf, FAST | {"cache": False}, track={"late": late})


def test_the_progress_table_shows_scalar_controls(capsys):
    with taping():
        a, b = AdjFloat(0.0), AdjFloat(0.0)
        rf = ReducedFunctional((a - 1.25) ** 2 + (b + 7.5) ** 2, [Control(a), Control(b)])
    run(rf, {"disp": True}, metric=vmpt.LBFGS(vmpt.L2()))
    table = capsys.readouterr().out.partition("VMPT converged")[0].splitlines()
    assert table[0].split()[-2:] == ["control_0", "control_1"]
    assert table[-1].split()[-2:] == ["1.25", "-7.5"]


def test_a_zero_is_printed_without_a_sign(capsys):
    with taping():
        a = AdjFloat(0.0)
        rf = ReducedFunctional(a * (2 - a), Control(a))
        square = ReducedFunctional(a * a, Control(a))
        track = {"zero": -0.0 * a}
    limit = vmpt.Limit(square, at_least=-1)
    maximize(rf, method="VMPT", constraints=limit, track=track)
    printed = capsys.readouterr().out
    assert " 0.000e+00" in printed and not re.search(r"-0(\.0*)?(e\+00)?[\s,]", printed)


@pytest.mark.parallel([1, 2])
def test_a_result_survives_a_file_and_other_ranks(folder):
    problem, path = fit(name="ρ φ"), folder / "new" / "ρ φ.h5"
    m, mesh = problem.m, problem.m.function_space().mesh()
    with taping():
        real, number = Function(FunctionSpace(mesh, "R", 0), name="κ"), AdjFloat(0.0)
        misfit = assemble((m - problem.x) ** 2 * dx)
        j = misfit + assemble((real - 2) ** 2 * dx) + (number - 3) ** 2
        rf = ReducedFunctional(j, [Control(m), Control(real), Control(number)])
    limit, metric = vmpt.Mean(at_most=0.25, control=m), vmpt.LBFGS(vmpt.L2(Constant(2)), memory=4)
    result = run(rf, FAST, constraints=limit, metric=metric, track={"misfit": misfit, "κ": real})
    assert result.timings == COMM_WORLD.bcast(result.timings)
    result.control[0].assign(9)
    result.save(path)
    vmpt.load_result(path).save(path)
    for loaded in (vmpt.load_result(path), vmpt.load_result(path, COMM_SELF)):
        m, real, number = loaded.control
        assert (m.name(), real.name(), float(real), number) == ("ρ φ", "κ", close(2), close(3))
        nodes = m.function_space().mesh().coordinates.dat.data_ro
        assert np.allclose(m.dat.data_ro, nodes - 0.25, atol=1e-4)
        assert loaded.value("misfit") == close(1 / 16) and loaded.multipliers == [close(0.5)]
        assert repr(loaded) == repr(result) and repr(loaded.metric) == repr(result.metric)
        assert (loaded.history, loaded.tape) == (result.history, result.tape)
    with pytest.raises(ValueError, match="has no tape"):
        loaded.value(misfit)


def test_other_files_are_not_taken_for_results(folder):
    slowly(fit(), {"maxiter": 1, "checkpoint": folder / "run.h5"}).save(folder / "result.h5")
    with pytest.raises(ValueError, match="holds a checkpoint, not a result"):
        vmpt.load_result(folder / "run.h5")
    with pytest.raises(ValueError, match="holds a result, not a checkpoint"):
        slowly(fit(), {"resume": folder / "result.h5"})
    (folder / "result.h5").write_bytes((folder / "result.h5").read_bytes()[:-1])
    with pytest.raises(ValueError, match="damaged"):
        vmpt.load_result(folder / "result.h5")


def test_the_manuals_l_curve_takes_15_lines_and_a_new_process(folder, monkeypatch):
    monkeypatch.chdir(folder)
    model, sweep, curve = examples(ROOT / "docs/guide/results.md")[:3]
    assert len([line for line in (sweep + curve).splitlines() if line]) <= 15
    exec(examples(ROOT / "README.md")[0].partition("source =")[0] + model + sweep, {})
    report = "\nprint(*plt.gca().lines[0].get_xydata().ravel())"
    environment = os.environ | {"MPLBACKEND": "agg"}
    printed = subprocess.check_output([sys.executable, "-c", curve + report], env=environment)
    misfits, sizes = np.array(printed.split()[-6:], float).reshape(3, 2).T
    assert np.all(np.diff(misfits) < 0) and np.all(np.diff(sizes) > 0)
    assert (folder / "l-curve.png").stat().st_size


@pytest.mark.parallel([1, 2])
def test_each_stage_keeps_its_result(folder):
    def build(mesh, start, weight):
        pause_annotation()
        problem = fit(weight, mesh)
        states.append(problem.u)
        track = {f"size at {weight}": problem.size}
        return vmpt.VMPTSolver(MinimizationProblem(problem.rf), track=track)

    states, stages = [], [vmpt.Stage(weight=1.0), vmpt.Stage(weight=3.0)]
    table = vmpt.CSVHistory(folder / "run.csv")
    result = vmpt.continuation(build, UnitIntervalMesh(7), stages, options=QUIET, callback=table)
    for stage, state, weight in zip(result.stages, states, (1.0, 3.0), strict=True):
        assert stage.converged and stage.result.objective == stage.objective
        assert stage in result.history and isinstance(stage, vmpt.Record)
        assert stage.value(f"size at {weight}") == close(1 / 3 / (1 + weight) ** 2)
        for u in (stage.value(state), stage.value("u")):
            assert assemble(u * u * dx) == close(4 / 3 / (1 + weight) ** 2)
    with open(folder / "run.csv", encoding="utf-8") as file:
        first, *_, last = csv.DictReader(file)
    assert (first["size at 3.0"], float(last["size at 3.0"])) == ("", close(1 / 48))
    result.save(folder / "all.h5")
    loaded = vmpt.load_result(folder / "all.h5")
    assert loaded.stages == result.stages
    with pytest.raises(AttributeError, match="call save on the stage"):
        loaded.stages[0].control  # noqa: B018


def parametrised(kind):
    """min ‖m - u‖², where u is everywhere the parameter, or ends at it."""
    m = fit().m
    space = m.function_space()
    u, v, real = Function(space), TestFunction(space), FunctionSpace(space.mesh(), "R", 0)
    parameter = Constant(1.0) if "Constant" in kind else Function(real, val=1.0, name="p")
    parameter = Function(space).assign(1.0) if "field" in kind else parameter
    with taping():
        if "assigned" in kind:
            parameter.assign(1.0)
        if "boundary" in kind:
            a, condition = inner(grad(u), grad(v)) * dx, DirichletBC(space, parameter, 1)
            if "object" in kind:
                NonlinearVariationalSolver(NonlinearVariationalProblem(a, u, condition)).solve()
            else:
                solve(a == 0, u, condition)
        else:
            u.assign(parameter)
        return ReducedFunctional(assemble((m - u) ** 2 * dx), Control(m)), parameter


def optimum(rf, **keywords):
    return run(rf, metric=vmpt.LBFGS(vmpt.L2()), **keywords).control.dat.data_ro.mean()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("was_run", [False, True])
@pytest.mark.parametrize(
    "kind", ["Real", "assigned Real", "Constant", "boundary Constant", "boundary field"]
)
def test_a_change_that_the_tape_ignores_is_told_with_a_remedy_that_works(kind, was_run):
    rf, parameter = parametrised(kind)
    assert not was_run or optimum(rf) == close(1)
    parameter.assign(2.0)
    with pytest.warns(vmpt.TapeWarning, match="changed since, which pyadjoint ignores") as heard:
        assert optimum(rf) == close(1)
    if kind != "assigned Real":
        assert "Control(p).update(p)" in str(heard[0].message)
        Control(parameter).update(parameter)
        assert optimum(rf) == close(2)


def test_a_change_in_a_callback_or_with_annotation_on_is_told():
    rf, parameter = parametrised("Real")
    with pytest.warns(vmpt.TapeWarning, match="Function 'p'"):
        optimum(rf, callback=lambda _: parameter.assign(2.0))
    rf, parameter = parametrised("Real")
    continue_annotation()
    parameter.assign(2.0)
    pause_annotation()
    with pytest.warns(vmpt.TapeWarning, match="Tape the model again"):
        optimum(rf)


def test_a_changed_parameter_of_a_constraint_is_told():
    limited, parameter = parametrised("Real")
    (control,) = limited.controls
    continue_annotation()
    rf = ReducedFunctional(assemble(control.control * control.control * dx), control)
    pause_annotation()
    parameter.assign(2.0)
    with pytest.warns(vmpt.TapeWarning, match="Function 'p'"):
        optimum(rf, constraints=vmpt.Limit(limited, at_most=0.25))


def test_changed_data_gets_a_note():
    rf, data = parametrised("field")
    data.assign(2.0)
    assert "pyadjoint ignores" in repr(run(rf, metric=vmpt.LBFGS(vmpt.L2())))


def test_sound_changes_do_not_warn():
    warnings.simplefilter("error", vmpt.TapeWarning)
    rf, parameter = parametrised("boundary Constant of a solver object")
    parameter.assign(2.0)
    assert optimum(rf) == close(2)
    rf, parameter = parametrised("Real")
    Control(parameter).update(Function(parameter.function_space(), val=3.0))
    assert optimum(rf) == close(3)
    rf, parameter = parametrised("Real")  # The parameter was the control of an earlier run.
    parameter.dat.data[:] = 1.0
    run(ReducedFunctional(rf.functional, Control(parameter)), FAST, bounds=(0.5, 2))
    assert optimum(rf) == close(0.5)
    rf, clock = parametrised("Real")
    continue_annotation()
    clock.assign(clock + 1)
    pause_annotation()
    assert optimum(rf) == close(1) and get_working_tape() is rf.tape


@pytest.mark.parametrize("kind", [np.int8, np.int32, np.int64, np.uint16])
def test_numpy_integers_are_integers(kind, folder):
    counts = ("maxiter", "maxfun", "maxcor", "maxls", "checkpoint_every", "max_time", "iprint")
    options = dict.fromkeys((*counts, "lambda_max", "cache", "disp"), 1) | {"tol": 0}
    as_numpy = {key: kind(value) for key, value in options.items()}
    assert read_options(as_numpy) == read_options(options)
    assert slowly(fit(), {"maxiter": kind(2), "checkpoint": folder / "run.h5"}).iterations == 2
