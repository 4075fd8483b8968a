"""The first steps of a grey design under nonlinear limits, which are those of MMA."""

import mmapy
import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from problems import run
from simple_problems import GO_ON

import firedrake_vmpt as vmpt
from firedrake_vmpt.method import asymptotes

from densities import Sheet


def by_mmapy(loads, start, steps):
    """Return the values of j along Svanberg's own iterates."""
    x = previous = earlier = np.full((len(loads), 1), start)
    low, high = lower, upper = 0 * x, 0 * x + 1
    loads, one, values = loads[:, None], np.ones((1, 1)), []
    for step in range(1, steps + 2):
        thickness = x + 0.1
        values.append(np.mean(loads / thickness))
        excess = np.sum(thickness**2 - 0.3) * one
        functions = (0.0, -loads / thickness**2, excess, 2 * thickness.T)
        new, *_, low, high = mmapy.mmasub(
            1, len(x), step, x, lower, upper, previous, earlier, *functions, low, high,
            1.0, 0 * one, 1e3 * one, one, move=0.2,
        )  # fmt: skip
        earlier, previous, x = previous, x, new
    return values


def iterates(sheet, *others, **limits):
    seen = []
    note = lambda iteration: seen.append(iteration.control.copy(deepcopy=True))
    return run(sheet.rf, callback=note, **sheet.keywords(*others, **limits)), seen


@pytest.mark.parallel([1, 2])
def test_the_first_iterates_are_those_of_svanbergs_code():
    sheet = Sheet(0.02, load=lambda x: 0.01 + 9 * x**6)
    loads = np.concatenate(COMM_WORLD.allgather(sheet.load.dat.data_ro))
    result = run(sheet.rf, GO_ON | {"maxiter": 5}, **sheet.keywords())
    ours = [record.objective for record in result.history]
    assert ours == pytest.approx(by_mmapy(loads, 0.02, 5), rel=2e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("start", [0.01, 0.4, 0.95])
@pytest.mark.parametrize("limits", [{"at_most": 0.3}, {"at_least": 0.3, "at_most": 0.3}])
def test_from_any_grey_start_it_moves_by_the_limit_and_then_converges(start, limits):
    sheet = Sheet(start)
    result, seen = iterates(sheet, **limits)
    assert np.allclose(result.control.dat.data_ro, sheet.optimum(), atol=1e-5)
    assert np.abs(seen[0].dat.data_ro - start).max() <= 0.2 + 1e-12
    assert result.objective_evaluations < 30


@pytest.mark.parallel([1, 2])
def test_each_iterate_keeps_a_mean_a_fixed_region_and_a_symmetry():
    sheet = Sheet(0.4, load=lambda x: 0.01 + 9 * x**6)
    x, _ = SpatialCoordinate(sheet.rho.function_space().mesh())
    middle = abs(x - 0.5) < 0.1
    mirror = vmpt.Symmetric(lambda p: as_vector([1 - p[0], p[1]]))
    result, seen = iterates(sheet, vmpt.Mean(0.4), vmpt.Fixed(0.4, where=middle), mirror)
    for rho in seen:
        assert assemble(rho * dx) == pytest.approx(0.4, abs=1e-12)
        assert assemble(conditional(middle, abs(rho - 0.4), 0) * dx(degree=0)) < 1e-14
        assert abs(assemble((x - 0.5) * rho * dx)) < 1e-12
    first_move = COMM_WORLD.allreduce(np.abs(seen[0].dat.data_ro - 0.4).max(), max)
    assert result.converged and 0.1 < first_move < 0.21


def test_a_start_near_the_optimum_is_left_to_the_line_search(monkeypatch):
    def history():
        sheet = Sheet(0.0)
        sheet.rf(Function(sheet.rho.function_space(), val=sheet.optimum() - 1e-3))
        return [record.objective for record in run(sheet.rf, **sheet.keywords()).history]

    usual = history()
    monkeypatch.setattr(asymptotes.Asymptotes, "first", lambda *_: None)
    assert usual == history() and len(usual) > 2


def test_a_start_near_a_minimum_inside_the_limit_is_not_thrown_away():
    sheet = Sheet(0.0, load=lambda x: 0.5 + x, extra=lambda rho: 5 * rho)
    best = (sheet.load.dat.data_ro / 5) ** 0.5 - 0.1
    sheet.rf(Function(sheet.rho.function_space(), val=best + 1e-3))
    result = run(sheet.rf, **sheet.keywords(at_most=10))
    first, *later = (record.objective for record in result.history)
    assert max(later) < first and np.allclose(result.control.dat.data_ro, best, atol=1e-5)


def test_a_step_to_where_j_is_not_defined_is_taken_back():
    sheet = Sheet(0.4, extra=lambda rho: -0.01 * ln(0.5 - rho))
    result, seen = iterates(sheet)
    assert result.converged and max(rho.dat.data_ro.max() for rho in seen) < 0.5


def test_a_limit_that_is_far_more_curved_than_its_model_is_not_left_behind():
    sheet = Sheet(0.8)
    (control,) = sheet.rf.controls
    continue_annotation()
    volume = ReducedFunctional(assemble(sheet.rho * dx(degree=0)), control)
    stresses = sheet.load * exp(-30 * (sheet.rho - 0.7))
    stress = ReducedFunctional(assemble(stresses * dx(degree=0)), control)
    pause_annotation()
    result = run(volume, **sheet.keywords() | {"constraints": vmpt.Limit(stress, at_most=1)})
    assert max(record.violations[0] for record in result.history) < 1
    exact = 0.7 + np.log(sheet.load.dat.data_ro) / 30
    assert np.allclose(result.control.dat.data_ro, exact, atol=1e-5)


def test_a_limit_that_cannot_be_met_is_still_found_infeasible():
    sheet = Sheet(0.6)
    result = run(sheet.rf, GO_ON, **sheet.keywords(at_most=0.005))
    assert result.reason is vmpt.Reason.INFEASIBLE
    assert result.violations[0] == pytest.approx(0.01 - 0.005)
