"""Nonlinear constraints, on problems whose answers can be written down."""

import dataclasses

import numpy as np
import pytest
from counters import counting
from firedrake import *
from firedrake.adjoint import *
from modes import Modes
from optimality import gathered, mean
from problems import run, taping

import firedrake_vmpt as vmpt
from firedrake_vmpt.method.sqp import SQP


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("ball", "state"), [(0.8, 0), (0, 0.7), (0.3, 0.5), (0, 0)])
def test_optimum_and_multipliers_on_four_meshes(ball, state):
    counts = []
    for n in (16, 32, 64, 128):
        problem = Modes(n)
        amplitudes, radius, size = problem.answer(ball, state)
        limits = [
            vmpt.Limit(problem.ball, at_most=radius if ball else 2 * radius),
            vmpt.Limit(problem.state, at_most=size if state else 2 * size),
        ]
        result = run(problem.rf, constraints=limits)
        assert problem.error(result.control, amplitudes) < 1e-5
        assert result.multipliers == pytest.approx([ball, state], abs=1e-5)
        assert result.history[-1].multipliers == tuple(result.multipliers)
        counts.append(result.iterations)
    assert max(counts) <= 1.2 * counts[0]


class Ball(InequalityConstraint):
    def __init__(self, radius):
        self.radius = radius

    def function(self, m):
        return [self.radius - assemble(m[0] ** 2 * dx)]

    def jacobian(self, m):
        return [assemble(-2 * m[0] * TestFunction(m[0].function_space()) * dx)]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("start", [0.0, 30.0])
def test_a_ball_in_every_form_from_inside_and_from_far_outside(start):
    problem = Modes(16)
    amplitudes, radius, _ = problem.answer(ball=0.8)
    form = (Constant(radius) - problem.f**2) * dx
    with taping():
        other_tape = ReducedFunctional(assemble(problem.f**2 * dx), Control(problem.f))
    for constraint, sign in [
        (UFLInequalityConstraint(form, problem.control), -1),
        (UFLEqualityConstraint(form, problem.control), -1),
        (Ball(radius), -1),
        (vmpt.Limit(problem.ball, radius), 1),
        (vmpt.Limit(other_tape, at_most=radius), 1),
    ]:
        problem.rf(Function(problem.f).assign(start or 0.1))
        result = run(problem.rf, constraints=constraint)
        assert problem.error(result.control, amplitudes) < 1e-5
        assert sign * result.multipliers[0] == pytest.approx(0.8, abs=1e-5)


def test_bounds_and_means_hold_at_every_iterate_and_the_factors_are_shared(capsys):
    def watch(iteration):
        assert gathered(iteration.control).min() >= 0
        assert mean(iteration.control) == pytest.approx(1, abs=1e-12)

    problem = Modes(16)
    constraints = [vmpt.Mean(1), vmpt.Limit(problem.state, at_most=1.0)]
    metric = vmpt.LBFGS(vmpt.L2(lumped=True))
    with counting() as whole:
        result = run(
            problem.rf,
            {"disp": True, "self_check": False},
            bounds=(0, None),
            constraints=constraints,
            metric=metric,
            callback=watch,
        )
    assert whole.factorisations == 1
    assert whole.solves <= result.objective_evaluations + result.derivative_evaluations / 2
    assert (
        problem.state(result.control) == pytest.approx(1.0, rel=1e-6) and result.multipliers[1] > 0
    )
    assert "violation multiplier" in capsys.readouterr().out


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("bounds", "limit", "least"), [((1, 5), 0.5, 1.0), (None, -1.0, 0.0)])
def test_constraints_that_cannot_be_met_end_at_the_least_violation(bounds, limit, least):
    problem = Modes(16)
    problem.rf(Function(problem.f).assign(2))
    with pytest.raises(vmpt.ConvergenceError, match="cannot be met") as caught:
        run(problem.rf, bounds=bounds, constraints=vmpt.Limit(problem.ball, at_most=limit))
    result = caught.value.result
    assert result.reason is vmpt.Reason.INFEASIBLE
    assert result.violations[0] == pytest.approx(least - limit, abs=1e-6)


def test_checkpoints_cover_the_multipliers(folder):
    def advance(maxiter, **options):
        problem = Modes(16)
        limit = vmpt.Limit(problem.state, at_most=problem.answer(state=0.7)[2])
        options |= {"maxiter": maxiter, "error_on_nonconvergence": False}
        return run(problem.rf, options, constraints=limit)

    advance(3, checkpoint=folder / "run.h5")
    legs, whole = advance(5, checkpoint=folder / "run.h5", resume=True), advance(5)
    assert legs.iterations == 5 and legs.multipliers == pytest.approx(whole.multipliers, rel=1e-8)
    assert np.allclose(gathered(legs.control), gathered(whole.control), atol=1e-8)


def test_false_claims_and_bare_functionals_are_refused():
    problem = Modes(8)
    with pytest.raises(ValueError, match="taken for affine"):
        run(problem.rf, constraints=vmpt.Limit(problem.ball, at_most=1, affine=True))
    with pytest.raises(TypeError, match="Limit"):
        run(problem.rf, constraints=problem.ball)


@pytest.mark.parametrize("error", [ConvergenceError, ZeroDivisionError])
def test_a_constraint_whose_solver_fails_shortens_the_step_and_other_errors_pass(error):
    class Fragile(Ball):
        def function(self, m):
            calls.append(len(seen))
            if calls.count(1) == 1:
                raise error("no solution")
            return super().function(m)

    problem, calls, seen = Modes(16), [], []
    amplitudes, radius, _ = problem.answer(ball=0.8)
    if error is ZeroDivisionError:
        with pytest.raises(ZeroDivisionError):
            run(problem.rf, constraints=Fragile(radius), callback=seen.append)
    else:
        result = run(problem.rf, constraints=Fragile(radius), callback=seen.append)
        assert seen[1].step_length < 1 and problem.error(result.control, amplitudes) < 1e-5


@pytest.mark.parallel([1, 2])
def test_the_diagnosis_names_the_control_and_the_side_of_a_bound_in_the_way():
    with taping():
        free, low, high = AdjFloat(0.5), AdjFloat(0.5), AdjFloat(0.5)
        controls = [Control(free), Control(low), Control(high)]
        rf = ReducedFunctional(free**2 + low**2 + high**2, controls)
        gap = ReducedFunctional(high**3 - low**3, controls)
    limits = {"bounds": (0.1, 1), "constraints": vmpt.Limit(gap, at_least=2)}
    result = run(rf, {"error_on_nonconvergence": False}, **limits)
    assert result.reason is vmpt.Reason.INFEASIBLE
    assert result.diagnosis.endswith(
        "In the way: the lower bound of control 1 on 1 of its entries, "
        "the upper bound of control 2 on 1 of its entries."
    )


def test_a_metric_that_fails_in_a_second_order_correction_only_loses_that(monkeypatch):
    """This is Powell's example of the Maratos effect, whose full steps need corrections."""
    spoilt = []
    correction = SQP.second_order_correction

    def with_negative_curvature(*arguments):
        subproblem = correction(*arguments)
        if subproblem is None:
            return None
        spoilt.append(subproblem)
        operator = subproblem.operator
        negative = operator.plus_action(lambda v: -2 * operator(v))
        return dataclasses.replace(subproblem, operator=negative)

    monkeypatch.setattr(SQP, "second_order_correction", with_negative_curvature)
    x, y = AdjFloat(np.cos(1.0)), AdjFloat(np.sin(1.0))
    with taping():
        controls = [Control(x), Control(y)]
        square = x**2 + y**2
        rf = ReducedFunctional(2 * (square - 1) - x, controls)
        circle = vmpt.Limit(ReducedFunctional(square, controls), at_least=1, at_most=1)
    result = run(rf, constraints=circle)
    assert spoilt and result.objective == pytest.approx(-1)
