"""Hundreds of constraints, of which few are active."""

import numpy as np
import pytest
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from layouts import Apart, Layout
from problems import run
from simple_problems import of_numbers
from small_problem import fit

import firedrake_vmpt as vmpt

pytestmark = pytest.mark.self_checked


def assert_is_a_kkt_point(layout, result):
    x = np.array(result.control, float)
    assert result.reason is vmpt.Reason.CONVERGED
    assert layout.slacks(x).min() > -1e-6 and layout.kkt_residual(x) < 1e-4


def test_eight_points_on_a_line_keep_apart():
    layout = Layout(8)
    layout.start = np.column_stack([2.0 * np.arange(8), np.zeros(8)]).ravel()
    layout.targets, layout.weights = layout.start / 4, np.ones(16)
    rf, apart = layout.taped(as_limits=False)
    result = run(rf, bounds=[[None, 0.0] * 8, [None, 0.0] * 8], constraints=apart)
    # They end 1 apart, about the mean of their targets, which are 0.5 apart.
    assert result.objective == pytest.approx(np.sum((0.5 * (np.arange(8) - 3.5)) ** 2))


def test_fifty_points_end_at_a_kkt_point(capsys):
    layout = Layout(50)
    rf, apart = layout.taped(as_limits=False)
    result = run(rf, {"disp": True}, bounds=layout.bounds, constraints=apart)
    assert_is_a_kkt_point(layout, result)
    assert max(map(len, capsys.readouterr().out.splitlines())) < 2000


def test_only_limits_that_are_nearly_active_are_differentiated(capsys):
    layout = Layout(20, seed=1)
    rf, limits = layout.taped(as_limits=True)
    result = run(rf, {"disp": True}, bounds=layout.bounds, constraints=limits)
    assert_is_a_kkt_point(layout, result)
    assert result.derivative_evaluations < len(limits) / 6 * result.objective_evaluations
    is_active = layout.slacks(np.array(result.control, float)) < 1e-6
    assert np.array_equal(np.array(result.multipliers) != 0, is_active) and is_active.any()
    assert capsys.readouterr().out.count("  constraint ") == is_active.sum()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_limit_that_seems_far_in_its_unit_still_holds(unit):
    def formulas(a, b):
        idle = [1 + k + a * a for k in range(30)]
        return (a - 3) ** 2 + (b - 3) ** 2, unit * (2 - a * a - b * b), *idle

    rf, *others = of_numbers(formulas, 0.0, 0.5)
    result = run(rf, constraints=[vmpt.Limit(other, at_least=0) for other in others])
    assert np.array(result.control, float) == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("subproblem", ["pdas", "tao"])
def test_hundreds_of_affine_constraints_on_a_field(subproblem):
    """min ‖m - x‖² + ‖m‖², under the tangents of ∫ m·w ≤ 0.1 for 300 weights w = 1 + c·x."""
    problem = fit()
    slopes = np.linspace(-1, 3, 300)
    limits = 0.1 * np.hypot(1, slopes)
    pairs = zip(slopes, limits, strict=True)
    means = [
        vmpt.Mean(at_most=b / (1 + c / 2), weight=1 + Constant(c) * problem.x) for c, b in pairs
    ]
    result = run(problem.rf, {"subproblem": subproblem}, constraints=means)
    # The optimum is linear, m = a + b·x, and these are its moments.
    moments = np.array([[1, 1 / 2], [1 / 2, 1 / 3]])
    rows = np.column_stack([np.ones(300), slopes]) @ moments
    exact = scipy.optimize.minimize(
        lambda m: (m - [0, 1]) @ moments @ (m - [0, 1]) + m @ moments @ m,
        [0, 0],
        constraints=scipy.optimize.LinearConstraint(rows, ub=limits),
        options={"ftol": 1e-14},
    )
    assert result.objective == pytest.approx(exact.fun, rel=1e-7)
    assert 1 <= np.count_nonzero(result.multipliers) <= 2


def test_two_of_hundreds_that_conflict_are_named():
    means = [vmpt.Mean(at_most=float(limit)) for limit in range(300, 0, -1)]
    means.insert(100, vmpt.Mean(at_least=1.5))
    with pytest.raises(ValueError, match=r"all of: Mean\([^)]*1.5\), Mean\([^)]*=1(\.0)?\)\."):
        run(fit().rf, constraints=means)


def test_a_count_past_the_limit_is_refused_at_once():
    layout = Layout(101)
    rf, _ = layout.taped(as_limits=False)
    rf.eval_cb_pre = layout.jacobian = lambda _: pytest.fail("It went on.")
    for constraints in (Apart(layout), [vmpt.Limit(rf, at_most=1)] * 5001):
        with pytest.raises(ValueError, match="the limit is 5,000"):
            run(rf, constraints=constraints)
