"""How runs end, what they leave behind, and how they are watched."""

import csv
import gc
import os
import signal
import xml.etree.ElementTree

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from firedrake.exceptions import ConvergenceError as FiredrakeConvergenceError
from optimality import gathered
from problems import *

import firedrake_vmpt as vmpt

pytestmark = pytest.mark.self_checked

GO_ON = {"error_on_nonconvergence": False}


def assert_tape_is_at(rf, result):
    assert np.array_equal(gathered(rf.controls[0].tape_value()), gathered(result.control))
    assert rf.functional.block_variable.saved_output == pytest.approx(result.objective, rel=1e-12)
    left = gathered(rf.derivative())
    rf(result.control)
    assert np.allclose(left, gathered(rf.derivative()), rtol=1e-6, atol=1e-13)


def stop_at(index, action):
    def callback(iteration):
        if iteration.index == index and COMM_WORLD.rank == COMM_WORLD.size - 1:
            action()

    return callback


def throw(error):
    raise error


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("options", "action", "reason", "iterations"),
    [
        ({"maxiter": 3}, None, "MAX_ITERATIONS", 3),
        ({"maxiter": 0}, None, "MAX_ITERATIONS", 0),
        ({"maxfun": 1}, None, "MAX_EVALUATIONS", 0),
        ({"max_time": 0}, None, "MAX_TIME", 0),
        ({}, lambda: os.kill(os.getpid(), signal.SIGINT), "INTERRUPTED", 2),
        ({}, lambda: throw(KeyboardInterrupt), "INTERRUPTED", 2),
    ],
)
def test_an_early_end_raises_with_the_last_iterate(options, action, reason, iterations):
    rf = poisson_control().rf
    with pytest.raises(vmpt.ConvergenceError) as caught:
        run(rf, options, bounds=(0, 0.5), callback=action and stop_at(2, action))
    result = caught.value.result
    assert isinstance(caught.value, FiredrakeConvergenceError)
    assert isinstance(caught.value, KeyboardInterrupt) == (reason == "INTERRUPTED")
    assert (result.reason.name, result.iterations, result.converged) == (reason, iterations, False)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_tape_is_at(rf, result)


@pytest.mark.parallel([1, 2])
def test_a_callback_on_one_rank_stops_or_fails_all():
    rf = poisson_control().rf
    result = run(rf, callback=stop_at(2, lambda: throw(StopIteration)))
    assert (result.reason, result.iterations) == (vmpt.Reason.CALLBACK, 2)
    problem = MinimizationProblem(rf)
    solver = vmpt.VMPTSolver(problem, {"disp": False}, callback=stop_at(1, lambda: 1 / 0))
    with pytest.raises((ZeroDivisionError, RuntimeError), match="division"):
        solver.solve()
    assert_tape_is_at(rf, solver.result)


def test_success_leaves_a_clean_tape_and_true_counts():
    problem, calls = poisson_control(), {"j": 0, "derivative": 0}
    rf, blocks = problem.rf, list(problem.rf.tape.get_blocks())
    rf.eval_cb_post = lambda *_: calls.update(j=calls["j"] + 1)
    rf.derivative_cb_post = lambda _, d, __: calls.update(derivative=calls["derivative"] + 1) or d
    solver = vmpt.VMPTSolver(
        MinimizationProblem(rf, bounds=(0, 0.5)),
        {"disp": False},
        callback=lambda it: assemble(project(it.control, problem.u.function_space()) * dx),
    )
    continue_annotation()
    solver.solve()
    assert annotate_tape()
    pause_annotation()
    result = solver.result
    assert calls == {"j": result.objective_evaluations, "derivative": result.derivative_evaluations}
    assert rf.tape.get_blocks() == blocks
    assert_tape_is_at(rf, result)


def test_a_callback_may_evaluate_the_functional_elsewhere():
    problem = poisson_control()
    expected = run(poisson_control().rf)
    result = run(problem.rf, callback=lambda _: problem.rf(Function(problem.f).assign(9)))
    assert (result.iterations, result.objective) == (expected.iterations, expected.objective)
    assert_tape_is_at(problem.rf, result)


def test_a_start_at_the_optimum_is_convergence():
    rf = poisson_control().rf
    first = run(rf, {"rtol": 0}, bounds=(0, 0.5))
    assert first.reason is vmpt.Reason.NOISE
    for metric in (None, vmpt.L2(1e-4)):
        again = run(rf, bounds=(0, 0.5), metric=metric)
        assert again.iterations <= 2 and again.objective == pytest.approx(
            first.objective, rel=1e-12
        )
    exact = run(nearest(Constant(0), rf.controls[0].control.function_space()))
    assert (exact.converged, exact.iterations) == (True, 0)


def test_a_constant_changed_by_a_callback_or_between_calls():
    problem = poisson_control(alpha=1e-2)
    change = lambda it: it.index == 2 and problem.alpha.assign(1e-3)
    for alpha, callback in ((1e-3, change), (1e-4, None)):
        if callback is None:
            problem.alpha.assign(alpha)
        result = run(problem.rf, callback=callback)
        assert result.objective == pytest.approx(run(poisson_control(alpha=alpha).rf).objective)
        assert result.objective == pytest.approx(problem.rf(result.control), rel=1e-12)


def test_a_second_call_optimises_another_control_on_the_tape():
    space = FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    a, b = Function(space), Function(space)
    with taping():
        j = assemble(((a - 1) ** 2 + (a - b) ** 2) * dx)
        first, second = ReducedFunctional(j, Control(a)), ReducedFunctional(j, Control(b))
    for rf, expected in ((first, 0.5), (second, 0.5), (first, 0.75)):
        assert np.allclose(run(rf).control.dat.data_ro, expected, atol=1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cache", [True, False])
def test_a_trial_point_where_newton_diverges(cache):
    """Bratu's equation has no solution for loads above about 6.8."""
    mesh = UnitSquareMesh(6, 6)
    space, failures = FunctionSpace(mesh, "CG", 1), []
    load, u, v = (
        Function(FunctionSpace(mesh, "R", 0), val=1.0),
        Function(space),
        TestFunction(space),
    )
    with taping():
        residual = (inner(grad(u), grad(v)) - load * exp(u) * v) * dx(degree=3)
        solve(residual == 0, u, DirichletBC(space, 0, "on_boundary"))
        rf = ReducedFunctional((assemble(u * dx) - 0.3) ** 2, Control(load))
    rf.eval_cb_pre = lambda value: failures.append(float(value) > 10)
    result = run(rf, {"cache": cache}, metric=vmpt.LBFGS(vmpt.L2(1e-4)))
    assert any(failures) and result.objective < 1e-12


def test_j_is_nan_at_a_trial_point():
    m = Function(FunctionSpace(UnitSquareMesh(3, 3), "DG", 0)).assign(5)
    with taping():
        rf = ReducedFunctional(assemble((m - ln(m)) * dx), Control(m))
    assert np.allclose(run(rf, metric=vmpt.LBFGS(vmpt.L2(0.01))).control.dat.data_ro, 1, atol=1e-4)
    rf.controls[0].update(Function(m).assign(-1))
    with pytest.raises(ValueError, match="not finite at the start"):
        run(rf)


def test_when_all_trials_fail_the_last_iterate_is_kept():
    rf, accepted = poisson_control().rf, []

    def refuse(control):
        if len(accepted) == 2 and not np.array_equal(gathered(control), accepted[-1]):
            raise FiredrakeConvergenceError("no solution")

    rf.eval_cb_pre = refuse
    result = run(rf, GO_ON, callback=lambda it: accepted.append(gathered(it.control)))
    assert (result.reason, result.iterations) == (vmpt.Reason.EVALUATION, 2)
    assert_tape_is_at(rf, result)


@pytest.mark.parametrize("metric", [None, vmpt.L2(), vmpt.LBFGS(vmpt.H1(1e-4))])
def test_a_wrong_derivative_is_no_success(metric):
    rf = poisson_control().rf
    rf.derivative_cb_post = lambda _, derivatives, __: [assemble(-d) for d in derivatives]
    with pytest.raises(vmpt.ConvergenceError, match="taylor_test") as caught:
        with pytest.warns(vmpt.TapeWarning, match="not the derivative"):
            run(rf, metric=metric)
    assert caught.value.result.iterations == 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cache", [True, False])
def test_a_noisy_state_ends_cleanly_near_the_optimum(cache):
    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-6}
    problem = poisson_control(16, solver_parameters=loose)
    result = run(problem.rf, {"cache": cache}, tol=1e-14, bounds=(0, 0.5))
    assert result.reason is vmpt.Reason.NOISE and "Noise" in result.reason.message
    exact = run(poisson_control(16).rf, bounds=(0, 0.5))
    assert result.objective == pytest.approx(exact.objective, rel=1e-5)


def test_a_script_for_l_bfgs_b(capsys):
    def solve_with(**options):
        return run(poisson_control().rf, options, bounds=(0, 0.5), callback=look)

    def look(xk):
        arrays.append(xk.copy())
        assert np.linalg.norm(xk - arrays[-1]) == 0 and xk[3] == arrays[-1][3]
        assert len(xk) == 81 and max(xk) == xk.max() == xk.control.dat.data_ro.max()

    arrays = []
    tight = solve_with(maxiter=100, gtol=1e-8, ftol=0, maxcor=5, maxls=20, maxfun=1e3, disp=False)
    assert tight.stationarity <= 1e-8 and tight.metric.memory == 5
    assert capsys.readouterr().out == ""
    assert 1e-8 < solve_with(gtol=1e-4).stationarity <= 1e-4
    early = solve_with(ftol=1e-7, disp=1)
    assert early.reason is vmpt.Reason.SMALL_DECREASE and early.iterations < tight.iterations
    assert "converged" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"options": {"max_iter": 5}}, "Did you mean 'maxiter'"),
        ({"options": {"maxiter": -1}}, "whole number"),
        ({"options": {"subproblem": "cg"}}, "'pdas' or 'tao'"),
        ({"options": {"resume": True}}, "needs the option checkpoint"),
        ({"options": {"lambda_initial": 2, "lambda_max": 1}}, "lambda_initial ≤ lambda_max"),
        ({"tol": float("nan")}, "tol is nan"),
        ({"maxiter": 5}, "options={'maxiter': 5}"),
        ({"constraint": None}, "Did you mean 'constraints'"),
        ({"callback": 3}, "callback must be"),
    ],
)
def test_bad_options_are_explained(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(poisson_control(2).rf, **keywords)


def live_objects():
    gc.collect()
    return len(gc.get_objects())


@pytest.mark.parallel([1, 2])
def test_nothing_piles_up_over_iterations_or_calls(monkeypatch):
    monkeypatch.setattr("firedrake_vmpt.drivers.solver.SECONDS_BETWEEN_COLLECTIONS", 0.0)
    beam, counts = cantilever(8), {}
    count = lambda it: it.index in (50, 150) and counts.update({it.index: live_objects()})
    options = GO_ON | {"maxiter": 150, "lambda_max": 1e-3}
    run(beam.rf, options, metric=beam.base, callback=count, **beam.limits)
    assert counts[150] - counts[50] < 100 * 4  # A record of the history is all that stays.
    gc.disable()  # The runs themselves must free what they leave.
    try:
        for call in range(15):
            run(beam.rf, GO_ON | {"maxiter": 1}, **beam.limits)
            counts[call] = len(gc.get_objects())
    finally:
        gc.enable()
    assert counts[14] - counts[4] < 10 * 20


@pytest.mark.parallel([1, 2])
def test_monitors_write_every_iterate(folder):
    problem = poisson_control()
    problem.u.rename('state <"u">')
    series = vmpt.ParaViewSeries(folder / "new" / "run.pvd", problem.u, every=2)
    table = vmpt.CSVHistory(folder / "run.csv")
    result = run(problem.rf, GO_ON | {"maxiter": 3}, callback=[series, table])
    result.plot(folder / "history.png")
    COMM_WORLD.barrier()
    with open(folder / "run.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["objective"]) for row in rows] == [r.objective for r in result.history]
    sets = list(xml.etree.ElementTree.parse(folder / "new" / "run.pvd").iter("DataSet"))
    assert [float(item.get("timestep")) for item in sets] == [0, 2, 3]
    assert (folder / "history.png").read_bytes().startswith(b"\x89PNG")
    assert "maxiter" in str(result) and f"{result.objective:.10g}" in str(result)
    if COMM_WORLD.size == 1:
        written = read_point_data(folder / "new" / sets[-1].get("file"))
        assert written["f"].max() == result.control.dat.data_ro.max()
        assert written['state <"u">'].max() == result.value(problem.u).dat.data_ro.max() > 0


def read_point_data(path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    data = reader.GetOutput().GetPointData()
    return {
        data.GetArrayName(i): vtk_to_numpy(data.GetArray(i))
        for i in range(data.GetNumberOfArrays())
    }
