"""Nonlinear constraints in the forms that designers use."""

import pytest
import ufl
from firedrake import *
from firedrake.adjoint import *
from problems import run, taping
from pyadjoint import AdjFloat
from simple_problems import GO_ON, Square, of_numbers

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import heaviside, helmholtz_filter, plane_stress, simp


def density(value):
    mesh = RectangleMesh(40, 20, 2, 1, quadrilateral=True)
    return Function(FunctionSpace(mesh, "DG", 0)).assign(value)


def displacement(design, springs, load, condition):
    space = VectorFunctionSpace(ufl.domain.extract_unique_domain(design), "CG", 1)
    u, p, v = Function(space), TrialFunction(space), TestFunction(space)
    a = inner(plane_stress(p, simp(design, void=1e-6)), grad(v)) * dx(degree=2)
    solve(a + springs(p, v) == load(v), u, condition(space))
    return u


def compliance(design):
    y = SpatialCoordinate(ufl.domain.extract_unique_domain(design))[1]
    load = lambda v: conditional(abs(y - 0.5) < 0.05, -10, 0) * v[1] * ds(2)
    return assemble(
        load(displacement(design, lambda p, v: 0, load, lambda V: DirichletBC(V, 0, 1)))
    )


@pytest.mark.parametrize("bounds", [None, [[0, 0], [0.52, 0.52]]])
@pytest.mark.parametrize("start", [0.45, 0.01])
def test_a_broken_linear_inequality_is_mended_in_one_step(start, bounds):
    rf, total = of_numbers(lambda a, b: (a * a + b * b, a + b), start, start)
    result = run(rf, bounds=bounds, constraints=vmpt.Limit(total, at_least=1))
    assert result.history[1].violations[0] < 1e-14 and result.iterations <= 3


def test_an_epigraph_converges_as_fast_as_the_compliance_itself():
    rho = density(0.4)
    with taping():
        controls = [Control(rho)]
        value = compliance(helmholtz_filter(rho, 0.12))
        controls.append(Control(bound := AdjFloat(float(value))))
        gap = vmpt.Limit(ReducedFunctional(value - bound, controls), at_most=0)
        direct, lifted = (
            ReducedFunctional(value, controls[0]),
            ReducedFunctional(1.0 * bound, controls),
        )
    options, mean = {"rtol": 1e-3}, vmpt.Mean(at_most=0.4, control=0)
    theirs = run(direct, options, bounds=(0, 1), constraints=mean)
    direct(rho)
    ours = run(lifted, options, bounds=[[0, None], [1, None]], constraints=[mean, gap])
    assert ours.objective == pytest.approx(theirs.objective, rel=0.02) and ours.objective < 124
    assert ours.objective_evaluations <= 1.5 * theirs.objective_evaluations


def test_tightening_the_volume_does_not_wreck_a_finished_design():
    rho = density(0.5)
    with taping():
        control, design = Control(rho), heaviside(helmholtz_filter(rho, 0.12), Constant(4))
        rf = ReducedFunctional(compliance(design), control)
        volume = ReducedFunctional(assemble(design * dx(degree=2)) / 2, control)
    for limit in (0.5, 0.38):
        result = run(
            rf, {"rtol": 3e-3}, bounds=(0, 1), constraints=vmpt.Limit(volume, at_most=limit)
        )
    assert max(record.objective for record in result.history) < 2 * result.objective < 220


def test_a_force_inverter_gets_past_the_design_that_does_not_move():
    """MMA with a move limit of 0.2 reaches -0.774."""
    rho = density(0.3)
    y = SpatialCoordinate(rho.function_space().mesh())[1]
    port, clamp = conditional(y < 0.1, 10, 0), conditional(y > 0.9, 1e3, 0)

    def springs(p, v):
        along = port * p[0] * v[0]
        return (along + clamp * inner(p, v)) * ds(1) + Constant(0.005) * along * ds(2)

    with taping():
        control, design = Control(rho), helmholtz_filter(rho, 0.12)
        push, mirror = lambda v: port * v[0] * ds(1), lambda V: DirichletBC(V.sub(1), 0, 3)
        u = displacement(design, springs, push, mirror)
        rf = ReducedFunctional(assemble(port * u[0] * ds(2)), control)
    result = run(rf, GO_ON | {"maxiter": 100}, bounds=(0, 1), constraints=vmpt.Mean(at_most=0.3))
    assert result.objective < -0.74


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("pull", [0.3, 0.0])
def test_a_constraint_that_is_flat_at_the_start_is_not_infeasible(pull):
    s = Square()
    m = Function(s.V)
    with taping():
        control = Control(m)
        rf = ReducedFunctional(assemble((m - Constant(pull) * s.x) ** 2 * dx), control)
        size = ReducedFunctional(assemble(m**2 * dx), control)
    result = run(rf, constraints=vmpt.Limit(size, at_least=1))
    assert result.objective == pytest.approx((1 - pull / 3**0.5) ** 2, rel=1e-5)
    assert result.objective_evaluations <= 40


@pytest.mark.parametrize("power", [1, 2])
def test_a_j_that_is_level_along_its_limit_converges_however_it_rounds(power):
    """Every point on the limit is optimal, so a probe along it sees only rounding."""
    for n in (3, 4, 5, 7, 11, 16):
        space = FunctionSpace(UnitSquareMesh(n, n + 1), "CG", 1)
        for weight, least, start in [(3.7, 2, 0), (1e-6, 0.3, 0), (1, 1, 0.4), (1e5, 7, 5)]:
            m = Function(space).interpolate(Constant(start) * SpatialCoordinate(space.mesh())[0])
            with taping():
                control, size = Control(m), assemble(m**power * dx)
                rf = ReducedFunctional(weight * size, control)
                limit = vmpt.Limit(ReducedFunctional(size, control), at_least=least)
            result = run(rf, constraints=limit if power == 2 else vmpt.Mean(at_least=least))
            assert result.objective == pytest.approx(weight * least, rel=1e-5)
            assert result.objective_evaluations <= 40
