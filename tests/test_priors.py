"""The metric that is read from the terms of j which the state does not reach."""

import numpy as np
import pytest
from dense_metrics import dense, dense_metric
from firedrake import *
from firedrake.adjoint import *
from optimality import gathered
from problems import cantilever, poisson_control, run, taping

import firedrake_vmpt as vmpt

from inversions import inversion


def with_state(penalty, space=None, start=None):
    """Return penalty(m) plus a misfit that a solve reaches, and m."""
    space = space or FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)
    m, states = Function(space), FunctionSpace(space.mesh().unique(), "CG", 1)
    u, v, (x, y) = Function(states), TestFunction(states), SpatialCoordinate(states.mesh())
    if not m.ufl_shape:
        m.interpolate(Constant(1) + x * y if start is None else start)
    with taping():
        control, source = Control(m), sum(m[i] for i in range(len(m))) if m.ufl_shape else m
        a = inner(grad(TrialFunction(states)), grad(v)) * dx
        solve(a == source * v * dx, u, DirichletBC(states, 0, "on_boundary"))
        return ReducedFunctional(assemble((u - 1) ** 2 * dx) + penalty(m, u), control), m


def gradient_energy(f):
    return assemble(inner(grad(f), grad(f)) / 2 * dx)


def assigned(m, _):
    return gradient_energy(Function(m.function_space()).assign(2 * m)) / 4


def interpolated(m, _):
    return gradient_energy(Function(m.function_space()).interpolate(3 * m + 1)) / 9


def projected(m, _):
    slope = project(grad(m), VectorFunctionSpace(m.function_space().mesh(), "DG", 0))
    return assemble(inner(slope, slope) / 2 * dx)


def beside_the_state(m, u):
    return assemble((u**2 * m**2 + inner(grad(m), grad(m))) / 2 * dx)


@pytest.mark.parametrize("penalty", [assigned, interpolated, projected, beside_the_state])
def test_the_prior_is_found_however_it_is_written(penalty):
    rf, m = with_state(penalty)
    p, v = TrialFunction(m.function_space()), TestFunction(m.function_space())
    added = dense_metric(rf, vmpt.Prior(2), {"constraints": None})
    added -= 2 * dense(inner(grad(p), grad(v)) * dx)
    assert np.allclose(added, np.diag(np.diag(added))) and 0 < added.diagonal().min() < 0.1


def test_total_variation_gets_the_lagged_diffusivity():
    length = lambda m: sqrt(inner(grad(m), grad(m)) + 0.01)
    rf, m = with_state(lambda m, _: assemble(length(m) * dx))
    p, v = TrialFunction(m.function_space()), TestFunction(m.function_space())
    added = dense_metric(rf, vmpt.Prior(), {"constraints": None})
    added -= dense(inner(grad(p), grad(v)) / length(m) * dx)
    assert np.allclose(added, np.diag(np.diag(added)))


def solves_until(problem, goal, **limits):
    counts = []
    problem.rf.eval_cb_post = lambda value, _: counts.append(value)
    problem.rf.derivative_cb_post = lambda _, derivative, __: counts.append(np.inf) or derivative
    result = run(problem.rf, **limits)
    assert result.converged and result.objective == pytest.approx(goal, rel=1e-4)
    return np.argmax(np.array(counts) <= goal * (1 + 1e-4)) + 2, result


# The optima are those that Gauss–Newton–CG and ROL find in benchmarks/specialists.py.
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("prior", "bounds", "best", "most"),
    [
        ("gradient", None, 21.86799, 100),
        ("bilaplacian", None, 27.078077, 100),
        ("gradient", (-0.7, 1), 24.97, 100),
        ("variation", None, 19.362, 200),
    ],
)
def test_an_inversion_takes_few_solves(prior, bounds, best, most):
    solves, result = solves_until(inversion(16, prior), best, bounds=bounds)
    assert solves <= most and isinstance(result.metric.base, vmpt.Prior)
    assert result.metric.memory == 100


def test_the_memory_keeps_to_its_budget(monkeypatch):
    monkeypatch.setattr("firedrake_vmpt.metrics.default.BUDGET", 64 * 81 * 25)
    assert run(poisson_control().rf).metric.memory == 25


def test_a_warm_start_keeps_the_choice():
    weight = Constant(1.0)
    rf, _ = with_state(lambda m, _: assemble(weight * (inner(grad(m), grad(m)) + m**2) * dx))
    for value in (1e-2, 1e-3, 1e-4):
        weight.assign(value)
        assert isinstance(run(rf).metric.base, vmpt.Prior)


def test_a_warm_start_is_not_taken_for_the_optimum():
    """The probes see the stiff directions, and the new optimum lies along the soft ones."""
    problem = inversion(8, count=30, noise=0.001)
    size = lambda m: norm(m, "H1")
    first = run(problem.rf, {"rtol": 1e-3})
    problem.weight.assign(0.3)
    second, exact = (run(problem.rf, {"rtol": rtol}) for rtol in (1e-3, 1e-6))
    assert size(second.control - exact.control) < 0.05 * size(first.control - exact.control)


def test_a_phase_field_keeps_its_gradient_term_from_any_start():
    beam = cantilever(16)
    for _ in range(2):
        assert run(beam.rf, **beam.limits).metric.base.weight == pytest.approx(0.02, 0.02)


@pytest.mark.parametrize(
    ("term", "start"),
    [
        (lambda m: (m**2 - 1) ** 2 + 4 * m, 2.0),  # Convex at the start only.
        (lambda m: abs(m) ** 1.5, 1.0),  # Infinitely curved on the bound.
        (lambda m: max_value(m - 0.5, 0) ** 2, 1.0),  # Flat at the end.
    ],
)
def test_a_prior_that_degenerates_on_the_way_does_no_harm(term, start):
    x, _ = SpatialCoordinate(mesh := UnitSquareMesh(4, 4))
    penalty = lambda m, _: assemble((term(m) + 20 * (x - 0.1) * m) * dx(degree=2))
    space, limits = FunctionSpace(mesh, "DG", 0), {"bounds": (0, 3)}
    ours, other = (
        run(with_state(penalty, space, Constant(start))[0], metric=metric, **limits)
        for metric in (vmpt.LBFGS(vmpt.Prior()), vmpt.LBFGS(vmpt.L2()))
    )
    assert np.allclose(gathered(ours.control), gathered(other.control), atol=1e-4)


@pytest.mark.parallel([1, 2])
def test_a_mixed_control_has_one_prior():
    mesh = UnitSquareMesh(4, 4)
    space = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "DG", 0)

    def penalty(m, _):
        first, second = m.subfunctions
        return gradient_energy(first) + assemble((first**2 + 1e-3 * second**2) * dx)

    ours, newton = (
        run(with_state(penalty, space)[0], metric=metric)
        for metric in (None, vmpt.Newton(vmpt.H1(1, 1)))
    )
    assert isinstance(ours.metric.base, vmpt.Prior)
    assert ours.objective == pytest.approx(newton.objective, rel=1e-9)


def test_a_j_without_a_prior_says_so():
    rf, _ = with_state(lambda m, _: assemble(m * dx))
    with pytest.raises(ValueError, match="Prior finds no term"):
        run(rf, metric=vmpt.Prior())


def test_the_soft_half_of_a_vector_field_is_as_accurate_as_asked():
    """The prior hardly sees a field without divergence, and the data see little of it."""
    mesh = UnitSquareMesh(8, 8)
    states, space = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "RT", 1)
    x, y = SpatialCoordinate(mesh)
    data = Function(states).interpolate(0.05 * sin(pi * x) * sin(2 * pi * y) + 0.03 * x)

    def equation(u, f, v):
        return (inner(grad(u) - f, grad(v)) + 10 * u * v) * dx

    def cost(u, f):
        return ((u - data) ** 2 + 1e-5 * (div(f) ** 2 + 0.01 * f**2)) * dx

    exact = Function(states * space * states)
    state, control, adjoint = split(exact)
    solve(derivative(cost(state, control) + equation(state, control, adjoint), exact) == 0, exact)
    u, f = Function(states), Function(space)
    with taping():
        solve(equation(u, f, TestFunction(states)) == 0, u)
        rf = ReducedFunctional(assemble(cost(u, f)), Control(f))
    best = exact.subfunctions[1]
    assert errornorm(best, run(rf, {"rtol": 1e-4}).control) < 3e-4 * norm(best)
