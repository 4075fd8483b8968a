"""The metric for a density between bounds."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from problems import poisson_control, run, taping

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import helmholtz_filter

from densities import long_beam, mbb_beam

GO_ON = {"error_on_nonconvergence": False}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("make", "goal", "most"), [(long_beam, 1.01 * 5.3505e-3, 23), (mbb_beam, 1.02 * 170.82, 30)]
)
def test_a_filtered_design_takes_no_more_evaluations_than_simpl(make, goal, most):
    problem = make(16)
    result = run(problem.rf, GO_ON | {"maxfun": most}, **problem.limits)
    assert isinstance(result.metric.base, vmpt.Density)
    assert min(r.objective for r in result.history if r.objective_evaluations <= most) <= goal


def conductor(on_simplex):
    """The least resistance of a square with two or three materials, in given amounts."""
    mesh = UnitSquareMesh(8, 8, quadrilateral=True)
    space, cells = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    shares = Function(VectorFunctionSpace(mesh, "DG", 0, dim=3) if on_simplex else cells)
    shares.assign(Constant((0.3, 0.3, 0.4) if on_simplex else 0.3))
    u, v = Function(space), TestFunction(space)
    with taping():
        control = Control(shares)
        mixed = Function(cells).interpolate(shares[0] + 0.4 * shares[1] if on_simplex else shares)
        a = (0.05 + helmholtz_filter(mixed, 0.3)) * inner(grad(TrialFunction(space)), grad(v)) * dx
        solve(a == v * dx, u, DirichletBC(space, 0, (1, 3)))
        return ReducedFunctional(assemble(u * dx), control)


@pytest.mark.parallel([1, 2])
def test_it_finds_the_optimum_of_a_convex_design_on_the_simplex():
    limits = {"constraints": [vmpt.Simplex(), vmpt.Mean([0.3, 0.3, 0.4])]}
    ours, other = (
        run(conductor(True), GO_ON, metric=metric, **limits)
        for metric in (None, vmpt.LBFGS(vmpt.L2(0.01)))
    )
    assert ours.converged and isinstance(ours.metric.base, vmpt.Density)
    assert ours.objective == pytest.approx(other.objective, rel=1e-8)


@pytest.mark.parametrize(
    ("term", "kind"),
    [
        (lambda rho: 1e-4 * rho**2, vmpt.Density),
        (lambda rho: 0.1 * rho * (1 - rho), vmpt.Density),
        (lambda rho: 100 * rho**2, vmpt.Prior),
    ],
)
def test_only_a_strong_convex_penalty_changes_the_choice(term, kind):
    plain = conductor(False)
    (control,) = plain.controls
    continue_annotation()
    rf = ReducedFunctional(plain.functional + assemble(term(control.control) * dx), control)
    pause_annotation()
    result = run(rf, GO_ON | {"maxiter": 1}, bounds=(0, 1), constraints=vmpt.Mean(0.3))
    assert isinstance(result.metric.base, kind)


def test_the_first_step_has_the_formulas_length():
    x, _ = SpatialCoordinate(mesh := UnitSquareMesh(4, 1, quadrilateral=True))
    rho = Function(FunctionSpace(mesh, "DG", 0)).assign(1.0)
    with taping():
        rf = ReducedFunctional(assemble((x - 0.5) * rho * dx), Control(rho))
    slope = Function(rho.function_space()).interpolate(x - 0.5).dat.data_ro
    result = run(rf, GO_ON | {"maxiter": 1}, bounds=(0, 4), metric=vmpt.LBFGS(vmpt.Density(5)))
    curvature = 5 * 2 * (abs(slope) + abs(slope).mean() / 10) / (np.where(slope < 0, 1, 3) + 2)
    assert np.allclose(result.control.dat.data_ro, 1 - slope / curvature)


@pytest.mark.parallel([1, 2])
def test_a_nonlinear_limit_adds_its_slopes_to_the_curvature():
    x, _ = SpatialCoordinate(mesh := UnitSquareMesh(4, 1, quadrilateral=True))
    rho = Function(FunctionSpace(mesh, "DG", 0)).assign(1.0)
    with taping():
        control = Control(rho)
        rf = ReducedFunctional(assemble((x - 0.5) * rho * dx), control)
        slack = vmpt.Limit(ReducedFunctional(assemble(x * rho**2 * dx), control), at_most=100)
    places = Function(rho.function_space()).interpolate(x).dat.data_ro
    metric = vmpt.LBFGS(vmpt.Density(5))
    result = run(rf, GO_ON | {"maxiter": 1}, bounds=(0, 4), constraints=slack, metric=metric)
    slope = places - 0.5  # Its mean size is 1/4, and the mean of the places is 1/2.
    curvature = 5 * 2 * (abs(slope) + places / 2 + 1 / 40) / (np.where(slope < 0, 1, 3) + 2)
    assert np.allclose(result.control.dat.data_ro, 1 - slope / curvature)


def test_the_sign_of_a_limit_does_not_change_the_step_on_the_simplex():
    def step(sign, **limit):
        rf = conductor(True)
        (control,) = rf.controls
        continue_annotation()
        amount = ReducedFunctional(sign * assemble(control.control[0] ** 2 * dx), control)
        pause_annotation()
        limits = [vmpt.Simplex(), vmpt.Limit(amount, **limit)]
        return run(rf, GO_ON | {"maxiter": 1}, constraints=limits).control.dat.data_ro

    assert np.allclose(step(1, at_most=0.1), step(-1, at_least=-0.1))


def test_a_bounded_source_is_no_density_and_a_density_needs_bounds():
    rf = poisson_control(alpha=0.0).rf
    assert isinstance(run(rf, GO_ON | {"maxiter": 1}, bounds=(0, 1)).metric.base, vmpt.L2)
    with pytest.raises(ValueError, match="Density needs a lower and an upper bound"):
        run(rf, GO_ON, bounds=(0, None), metric=vmpt.Density())


def test_a_bounded_coefficient_is_a_density_only_if_it_is_scarce():
    def base(price=None, **limits):
        rf = conductor(False)
        (control,) = rf.controls
        if price:
            continue_annotation()
            rf = ReducedFunctional(rf.functional + price * assemble(control.control * dx), control)
            pause_annotation()
        return type(run(rf, GO_ON | {"maxiter": 0}, bounds=(0, 1), **limits).metric.base)

    assert base() is vmpt.L2
    assert base(price=0.1) is base(constraints=vmpt.Mean(at_most=0.3)) is vmpt.Density


def test_a_slack_number_does_not_change_the_metric_of_a_density():
    plain = conductor(False)
    slack = AdjFloat(1.0)
    controls = [*plain.controls, Control(slack)]
    continue_annotation()
    rf = ReducedFunctional(2 * slack, controls)
    below = vmpt.Limit(ReducedFunctional(plain.functional - slack, controls), at_most=0)
    volume = vmpt.Limit(ReducedFunctional(assemble(controls[0].control * dx), controls), 0.3)
    pause_annotation()
    result = run(
        rf, GO_ON | {"maxiter": 60}, bounds=[[0, None], [1, None]], constraints=[below, volume]
    )
    alone = run(conductor(False), GO_ON, bounds=(0, 1), constraints=vmpt.Mean(0.3))
    assert repr(result.metric.base[0]) == repr(alone.metric.base)
    assert result.metric.memory == alone.metric.memory
    assert result.objective == pytest.approx(2 * alone.objective, rel=1e-3)
