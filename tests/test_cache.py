"""CachedReducedFunctional against plain pyadjoint."""

import ctypes
import gc
import itertools

import numpy as np
import pytest
from counters import counting
from firedrake import *
from firedrake.adjoint import *
from problems import brinkman, cantilever, heat_control, poisson_control, run, taping
from pyadjoint.enlisting import Enlist
from ufl.utils.counted import Counted

import firedrake_vmpt as vmpt

TIGHT_CG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-13}
TIGHT_GMRES = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-13}


class Square:
    def __init__(self):
        self.mesh = UnitSquareMesh(5, 4)
        self.V = FunctionSpace(self.mesh, "CG", 1)
        self.x, self.y = SpatialCoordinate(self.mesh)
        self.m = Function(self.V).interpolate(1 + self.x * self.y)
        self.u, self.p, self.v = Function(self.V), TrialFunction(self.V), TestFunction(self.V)
        self.c = Constant(2.0)

    def wall(self, value=0):
        return DirichletBC(self.V, value, (1, 3))

    def diffusion(self, u):
        return self.c * self.m * inner(grad(u), grad(self.v)) * dx

    def functional(self, control=None):
        j = assemble((self.u - self.x) ** 2 * self.m * dx)
        return ReducedFunctional(j**2 + j, control or Control(self.m))


def linear(s, **options):
    solve(s.diffusion(s.p) == s.m * s.v * dx, s.u, s.wall(), **options)
    return s.functional()


def iterative(s):
    return linear(s, solver_parameters=TIGHT_CG)


def affine_residual(s):
    solve(s.diffusion(s.u) - s.m * s.v * dx == 0, s.u, s.wall(s.x + 1))
    return s.functional()


def nonlinear(s):
    residual = s.diffusion(s.u) + (s.u**3 - s.m) * s.v * dx
    solve(residual == 0, s.u, s.wall(s.x + 1), solver_parameters={"snes_rtol": 1e-13})
    return s.functional()


def convection(s, **options):
    solve(s.diffusion(s.p) + 9 * s.p.dx(0) * s.v * dx == s.m * s.v * dx, s.u, s.wall(), **options)
    return s.functional()


def iterative_convection(s):
    return convection(s, solver_parameters=TIGHT_GMRES)


def indefinite(s):
    solve(s.diffusion(s.p) - 30 * s.p * s.v * dx == s.m * s.v * dx, s.u, s.wall())
    return s.functional()


def solver_object(s):
    problem = LinearVariationalProblem(s.diffusion(s.p), s.m * s.v * dx, s.u, s.wall(s.c))
    LinearVariationalSolver(problem).solve()
    return s.functional()


def controlled_boundary(s):
    control = Control(s.m)
    solve(s.diffusion(s.p) == s.m * s.v * dx, s.u, s.wall(s.m))
    return s.functional(control)


def nonlinear_controlled_boundary(s):
    control = Control(s.m)
    residual = s.diffusion(s.u) + (s.u**3 - s.m) * s.v * dx
    solve(residual == 0, s.u, s.wall(s.m), solver_parameters={"snes_rtol": 1e-13})
    return s.functional(control)


def several_solves(s):
    control, first = Control(s.m), project(s.m**2, s.V)
    second = Function(s.V).assign(first + 2 * s.m)
    solve(s.diffusion(s.p) == second * s.v * dx, s.u, s.wall())
    solve(s.diffusion(s.p) == s.u * s.v * dx, s.u, s.wall())
    return s.functional(control)


def real_and_number(s):
    real, number = Function(FunctionSpace(s.mesh, "R", 0), val=1.5), AdjFloat(0.7)
    solve(real * s.diffusion(s.p) == s.m * s.v * dx, s.u, s.wall())
    j = assemble(s.u**2 * real * dx) * number**2
    return ReducedFunctional(j, [Control(s.m), Control(real), Control(number)])


def stokes(s):
    space = VectorFunctionSpace(s.mesh, "CG", 2) * s.V
    (u, p), (v, q), w = TrialFunctions(space), TestFunctions(space), Function(space)
    a = (s.c * s.m * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    constants = VectorSpaceBasis(constant=True, comm=s.mesh.comm)
    solve(
        a == s.m * s.y * v[0] * dx,
        w,
        DirichletBC(space.sub(0), 0, "on_boundary"),
        nullspace=MixedVectorSpaceBasis(space, [space.sub(0), constants]),
        solver_parameters={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        | {"mat_mumps_icntl_24": 1, "ksp_rtol": 1e-13},
    )
    return ReducedFunctional(1e4 * assemble((w[0] ** 2 + w[1] ** 2) * s.m * dx), Control(s.m))


def time_loop(s):
    control, old = Control(s.m), Function(s.V)
    for step in range(3):
        a = s.p * s.v * dx + Constant(0.1) * s.diffusion(s.p)
        solve(a == (old + Constant(step) * s.m) * s.v * dx, s.u, s.wall())
        old.assign(s.u)
    return s.functional(control)


TAPES = [
    linear,
    iterative,
    affine_residual,
    nonlinear,
    convection,
    iterative_convection,
    indefinite,
    solver_object,
    controlled_boundary,
    nonlinear_controlled_boundary,
    several_solves,
    real_and_number,
    stokes,
    time_loop,
]


def shifted(rf, amount):
    """Return the taped controls plus a smooth, lopsided change."""
    values = []
    for control in (c.control for c in rf.controls):
        if isinstance(control, Function) and control.ufl_element().family() != "Real":
            x, y = SpatialCoordinate(control.function_space().mesh())
            values.append(Function(control).interpolate(control + amount * sin(3 * x + y)))
        elif isinstance(control, Function):
            values.append(Function(control).assign(float(control) + amount))
        else:
            values.append(AdjFloat(control + amount))
    return values


def numbers(values):
    local = [[v] if isinstance(v, float) else v.dat.data_ro for v in Enlist(values)]
    return np.concatenate(COMM_WORLD.allgather(np.concatenate(local)))


def taped_hessian(rf, _, direction):
    return numbers(rf.hessian(direction))


def differenced_hessian(rf, point, direction, step=1e-3):
    """Central differences of j', of fourth order, for a single control."""
    slopes = []
    for multiple in (-2, -1, 1, 2):
        rf(Function(point[0]).assign(point[0] + multiple * step * direction[0]))
        slopes.append(numbers(rf.derivative()))
    return np.array([1, -8, 8, -1]) @ slopes / (12 * step)


def assert_same(ours, theirs, point, direction, their_hessian=taped_hessian):
    answers = []
    for rf, hessian in ((ours, taped_hessian), (theirs, their_hessian)):
        answers.append([numbers(rf(point)), numbers(rf.derivative())])
        answers[-1].append(hessian(rf, point, direction))
    for found, expected in zip(*answers, strict=True):
        assert np.linalg.norm(found - expected) <= 1e-9 * np.linalg.norm(expected)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("build", TAPES)
def test_matches_pyadjoint_and_passes_taylor_tests(build):
    square = Square()
    with taping():
        rf = build(square)
    cached = vmpt.CachedReducedFunctional(rf)
    assert "sped up: solve" in cached.report() and "Solve" not in cached.report()
    point, direction = shifted(rf, 0.2), shifted(rf, 0.7)
    # pyadjoint's tangent solve drops the null space, and then rounding decides its Hessian.
    hessian = differenced_hessian if build is stokes else taped_hessian
    assert_same(cached, rf, shifted(rf, 0.1), direction, hessian)
    assert_same(cached, rf, point, direction, hessian)
    cached(point)
    square.c.assign(2.1)
    assert_same(cached, rf, point, direction, hessian)
    rates = taylor_to_dict(cached, point, direction)
    assert min(rates["R1"]["Rate"]) > 1.9 and min(rates["R2"]["Rate"]) > 2.8


@pytest.mark.parallel([1, 2])
def test_time_loop_with_a_solver_object():
    rf = heat_control(4).rf
    assert_same(vmpt.CachedReducedFunctional(rf), rf, shifted(rf, 0.3), shifted(rf, 1))


def test_a_solver_object_follows_a_controlled_boundary_value():
    """Plain pyadjoint does not, so the reference is the same problem with ``solve``."""
    square = Square()
    with taping():
        control = Control(square.m)
        a, load = square.diffusion(square.p), square.m * square.v * dx
        LinearVariationalSolver(
            LinearVariationalProblem(a, load, square.u, square.wall(square.m))
        ).solve()
        cached = vmpt.CachedReducedFunctional(square.functional(control))
    with taping():
        reference = controlled_boundary(square)
    assert_same(cached, reference, shifted(cached, 0.3), shifted(cached, 1))


def test_leaves_what_it_cannot_prove_and_says_why():
    square, seen = Square(), []
    with taping():
        rf = linear(square, adj_cb=seen.append)
    cached = vmpt.CachedReducedFunctional(rf)
    assert "left to pyadjoint: SolveVarFormBlock, since its adjoint has" in cached.report()
    assert_same(cached, rf, shifted(rf, 0.3), shifted(rf, 1))
    assert len(seen) == 2


def test_sees_new_data_and_replays_by_others():
    square = Square()
    data = Function(square.V).assign(1)
    with taping():
        solve(square.diffusion(square.p) == data * square.v * dx, square.u, square.wall())
        rf = square.functional()
    cached, point = vmpt.CachedReducedFunctional(rf), shifted(rf, 0.1)
    before = cached(point)
    rf(shifted(rf, 0.5))
    assert cached(point) == before
    Control(data).update(Function(square.V).assign(3))
    after = cached(point)
    assert after != before and after == pytest.approx(rf(point), rel=1e-12)


def test_sees_a_new_checkpoint_at_the_address_of_a_freed_one():
    """That can happen when a constraint on another tape shares the control."""
    square = Square()
    with taping():
        rf = ReducedFunctional(assemble(square.m**2 * dx), Control(square.m))
    cached, variable = vmpt.CachedReducedFunctional(rf), rf.controls[0].block_variable
    one, two = (Function(square.V).assign(value) for value in (1, 2))
    for _ in range(5):
        assert cached(one) == pytest.approx(1)
        address, variable.checkpoint = id(variable.checkpoint), None
        gc.collect()
        copies = {id(copy): copy for copy in (two.copy(deepcopy=True) for _ in range(1000))}
        variable.checkpoint = copies.get(address, two.copy(deepcopy=True))
        assert cached(two) == pytest.approx(4)


def test_sees_a_boundary_value_that_was_replaced_twice():
    square = Square()
    wall = square.wall(np.float64(0))
    with taping():
        a, load = square.diffusion(square.p), square.m * square.v * dx
        LinearVariationalSolver(LinearVariationalProblem(a, load, square.u, wall)).solve()
        rf = square.functional()
    cached, point = vmpt.CachedReducedFunctional(rf), shifted(rf, 0.1)
    for height in np.arange(1.0, 5.0):
        before = cached(point)
        wall.set_value(-height)
        wall.set_value(+height)
        after = cached(point)
        assert after != before and after == pytest.approx(rf(point), rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_sees_every_way_to_change_a_boundary_value():
    square, height = Square(), Constant(1.0)
    wall, profile = square.wall(height + square.x), Function(square.V).assign(3)
    with taping():
        a, load = square.diffusion(square.p), square.m * square.v * dx
        LinearVariationalSolver(LinearVariationalProblem(a, load, square.u, wall)).solve()
        rf = square.functional()
    cached, point = vmpt.CachedReducedFunctional(rf), shifted(rf, 0.1)
    for change in (
        wall.homogenize,
        wall.restore,
        lambda: height.assign(2),
        lambda: setattr(wall, "function_arg", profile),
        lambda: profile.assign(4),
        lambda: setattr(wall, "function_arg", profile + square.x),
        lambda: profile.assign(5),
    ):
        before = cached(point)
        change()
        after = cached(point)
        assert after != before and after == pytest.approx(rf(point), rel=1e-12)


def test_sees_a_change_in_a_boundary_value_that_firedrake_has_to_project():
    square, height = Square(), Constant(1.0)
    space = FunctionSpace(square.mesh, square.V.ufl_element() + FiniteElement("B", triangle, 3))
    u, p, v = Function(space), TrialFunction(space), TestFunction(space)
    with taping():
        solve(p * v * dx == square.m * v * dx, u, DirichletBC(space, 2 * height, 1))
        rf = ReducedFunctional(assemble(u * dx), Control(square.m))
    cached = vmpt.CachedReducedFunctional(rf)
    before = cached(square.m)
    height.assign(2)
    after = cached(square.m)
    assert after != before and after == pytest.approx(rf(square.m), rel=1e-9)


@pytest.mark.parallel([1, 2])
def test_compliance_takes_one_factorisation_and_no_adjoint_solve():
    rf = cantilever(8).rf
    cached = vmpt.CachedReducedFunctional(rf)
    for amount in (0.1, 0.2, 0.3):
        point = shifted(rf, amount)
        with counting() as value:
            cached(point)
        with counting() as rest:
            cached.derivative()
            cached(point)
            cached.derivative()
        assert (value.factorisations, value.solves) == (1, 1)
        assert (rest.factorisations, rest.solves) == (0, 0)


def test_poisson_control_is_factorised_once_in_a_run():
    rf = poisson_control().rf
    with counting() as whole:
        metric = vmpt.LBFGS(vmpt.L2(1e-4, lumped=True))
        result = run(rf, {"self_check": False}, metric=metric, bounds=(0, 0.5))
    assert result.objective_evaluations > 5 and whole.factorisations == 1


def test_a_repeated_derivative_is_a_fresh_copy():
    rf = poisson_control().rf
    cached = vmpt.CachedReducedFunctional(rf)
    cached(shifted(rf, 0.1))
    first = cached.derivative()
    expected = numbers(first)
    first.assign(0)
    assert np.array_equal(numbers(cached.derivative()), expected)
    assert np.allclose(numbers(cached.derivative(adj_input=2.0)), 2 * expected, rtol=1e-12, atol=0)


def test_works_with_scipy_and_can_be_turned_off():
    problem = poisson_control(alpha=1e-2)
    options = {"gtol": 1e-14, "ftol": 1e-15}
    theirs = minimize(vmpt.CachedReducedFunctional(problem.rf), options=options)
    ours = run(poisson_control(alpha=1e-2).rf, {"cache": False})
    assert problem.rf(theirs) == pytest.approx(ours.objective, rel=1e-6)


@pytest.mark.parallel(2)
def test_ranks_that_have_made_different_numbers_of_constants_run_the_same_kernels(monkeypatch):
    s = Square()
    with taping():
        j = assemble(((s.m - Constant(0.5)) ** 2 + (s.u - Constant(0.5)) ** 2) * dx)
        j += assemble(Constant(3.0) * Constant(3.0) * s.m * dx)
    rf = ReducedFunctional(j, Control(s.m))
    # UFL sorts constants by their text, in which "1000" comes before "999".
    first = 10**12 - 3 if COMM_WORLD.rank else 10**11
    monkeypatch.setattr(Counted, "_counter", itertools.count(first))
    cached = vmpt.CachedReducedFunctional(rf)
    forms = [b.template.form for b in cached.tape.get_blocks() if hasattr(b, "template")]
    ours, theirs = COMM_WORLD.allgather([form.signature() for form in forms])
    assert len(ours) == 2 and ours == theirs
    assert cached(s.m) == pytest.approx(float(j), rel=1e-14)


def test_an_indefinite_operator_falls_back_in_silence(capfd):
    rf = brinkman(8).rf
    point = shifted(rf, 0.1)
    assert vmpt.CachedReducedFunctional(rf)(point) == pytest.approx(rf(point), rel=1e-9)
    ctypes.CDLL(None).fflush(None)
    assert "CHOLMOD" not in "".join(capfd.readouterr())
