"""The paper's cantilever: reference values, the simplex, and what holds at every iterate."""

import numpy as np
import pytest
from firedrake import *
from optimality import frank_wolfe_gap, gathered, mean
from problems import CANTILEVER_OPTIMA, cantilever, run

import firedrake_vmpt as vmpt

THREE_MATERIALS = [0.3, 0.2, 0.5]


def solve_beam(beam, metric=None, options=None, **keywords):
    metric = metric or vmpt.LBFGS(beam.base)
    return run(beam.rf, options, metric=metric, tol=1e-5, **beam.limits, **keywords)


@pytest.mark.parametrize("n", [16, 32, pytest.param(16, marks=pytest.mark.parallel(3))])
def test_lbfgs_reaches_the_reference_through_feasible_descending_iterates(n):
    values = []

    def watch(iteration):
        assert np.abs(gathered(iteration.control)).max() <= 1
        assert abs(mean(iteration.control)) < 1e-12
        values.append(iteration.objective)

    result = solve_beam(cantilever(n), callback=watch)
    assert result.reason is vmpt.Reason.CONVERGED and result.iterations <= 85
    assert result.objective == pytest.approx(CANTILEVER_OPTIMA[n], abs=1e-5)
    assert len(values) == result.iterations and np.all(np.diff(values) < 0)


def test_plain_h1_reaches_the_reference():
    beam = cantilever(16)
    result = solve_beam(beam, beam.base)
    assert result.iterations <= 450
    assert result.objective == pytest.approx(CANTILEVER_OPTIMA[16], abs=1e-5)
    assert max(record.scaling for record in result.history) > 1


@pytest.mark.parallel([1, 2])
def test_the_default_metric_finds_the_interface_weight(capsys):
    beam = cantilever(32)
    result = run(beam.rf, {"disp": True}, **beam.limits)
    assert result.objective == pytest.approx(CANTILEVER_OPTIMA[32], abs=1e-5)
    assert result.objective_evaluations <= 100
    assert result.metric.base.weight == pytest.approx(0.02, rel=0.4)
    printed = capsys.readouterr().out
    if COMM_WORLD.rank == 0:
        pasted = eval(printed.partition("metric=")[2].splitlines()[0])
        assert repr(pasted) == repr(result.metric)
        assert printed.count("stationarity   ") == 1
        assert len(printed.splitlines()) > result.iterations
    else:
        assert printed == ""


@pytest.mark.parallel([1, 2, 3])
def test_two_phases_on_the_simplex_are_the_scalar_problem():
    result = solve_beam(cantilever(16, means=[0.5, 0.5], gamma=1.0))
    assert result.objective == pytest.approx(CANTILEVER_OPTIMA[16], abs=1e-5)


@pytest.mark.parallel([1, 2])
def test_three_materials_meet_the_optimality_conditions():
    def watch(iteration):
        shares = gathered(iteration.control)
        assert shares.min() >= 0 and np.abs(shares.sum(axis=1) - 1).max() < 1e-12
        assert np.abs(mean(iteration.control) - THREE_MATERIALS).max() < 1e-12

    beam = cantilever(16, means=THREE_MATERIALS)
    at_start = frank_wolfe_gap(beam.rf, beam.phi)
    result = solve_beam(beam, callback=watch)
    assert frank_wolfe_gap(beam.rf, result.control) < 1e-5 * at_start
    alone = solve_beam(cantilever(mesh=cantilever_on_one_rank(16), means=THREE_MATERIALS))
    assert result.objective == pytest.approx(alone.objective, abs=1e-7)


def cantilever_on_one_rank(n):
    return RectangleMesh(2 * n, n, 1, 1, originX=-1, comm=COMM_SELF)


@pytest.mark.parametrize(
    "means", [pytest.param(None, marks=pytest.mark.parallel(2)), THREE_MATERIALS]
)
def test_both_subproblem_solvers_reach_the_same_optimum(means):
    beam = cantilever(16, means)
    iterates = [beam.phi.copy(deepcopy=True)]
    ours = solve_beam(beam, callback=lambda iteration: iterates.append(iteration.control))
    # TAO's many small solves are slow in parallel, so there it takes over for the last stretch.
    beam.rf(iterates[-40 if means and COMM_WORLD.size > 1 else 0])
    tao = solve_beam(beam, options={"subproblem": "tao"})
    assert tao.iterations > 10
    assert tao.objective == pytest.approx(ours.objective, abs=1e-6)
    assert np.abs(gathered(tao.control) - gathered(ours.control)).max() < 1e-3


@pytest.mark.parallel([1, 2])
def test_multigrid_for_the_subproblem_reaches_the_reference():
    result = solve_beam(cantilever(16), solver_parameters={"pc_type": "gamg"})
    assert result.objective == pytest.approx(CANTILEVER_OPTIMA[16], abs=1e-5)


def test_the_multiplier_is_the_price_of_the_mean():
    beam = cantilever(16)
    result = solve_beam(beam)
    moved = run(beam.rf, bounds=(-1, 1), constraints=vmpt.Mean(1e-4), tol=1e-6)
    assert (moved.objective - result.objective) / 1e-4 == pytest.approx(
        -result.multipliers[0], rel=1e-3
    )


def test_the_result_and_the_callback_see_the_state():
    beam, seen = cantilever(8), []
    taped = beam.u.copy(deepcopy=True)
    result = solve_beam(beam, callback=lambda it: seen.append((it, it.value(beam.compliance))))
    parts = result.value(beam.compliance) + 0.5 * result.value(beam.energy)
    assert parts == pytest.approx(result.objective, rel=1e-14)
    assert np.array_equal(gathered(beam.u), gathered(taped))
    fresh = cantilever(mesh=beam.mesh, start=result.control)
    assert errornorm(result.value(beam.u), fresh.u) < 1e-10
    early, compliance = seen[2]
    assert early.value(beam.compliance) == pytest.approx(compliance, rel=1e-10)
    assert np.array_equal(gathered(beam.rf.controls[0].tape_value()), gathered(result.control))


@pytest.mark.parametrize("gap", [1e-9, 1e-4])
def test_a_start_a_hair_off_its_bounds_takes_few_linear_systems(gap):
    beam = cantilever(32, gamma=0.002)
    keywords = {"metric": vmpt.LBFGS(beam.base), **beam.limits}
    options = {"error_on_nonconvergence": False, "maxiter": 20}
    design = run(beam.rf, options, **keywords).control
    beam.rf(design.assign((1 - gap) * design))
    assert run(beam.rf, options | {"maxiter": 0}, **keywords).history[0].subproblem_steps <= 3


def test_multigrid_does_not_take_the_double_well_for_a_convex_prior():
    beam, options = cantilever(32), {"maxiter": 1, "error_on_nonconvergence": False}
    result = run(beam.rf, options, solver_parameters={"pc_type": "hypre"}, **beam.limits)
    assert isinstance(result.metric.base, vmpt.H1)
