"""Kinds of controls, meshes and functionals."""

import numpy as np
import pytest
from checkpoint_schedules import Revolve, SingleMemoryStorageSchedule
from firedrake import *
from firedrake.adjoint import *
from optimality import frank_wolfe_gap, gathered, mean, projected_gradient
from problems import *
from pyadjoint import maximize
from pyadjoint.optimization.optimization_problem import MaximizationProblem
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

import firedrake_vmpt as vmpt

QUIET = {"disp": False}


@pytest.mark.parallel([1, 3])
def test_several_kinds_of_controls_come_back_in_order():
    mesh = UnitSquareMesh(4, 3)
    x, y = SpatialCoordinate(mesh)
    linear, real = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    spaces_and_targets = [
        (linear, x),
        (FunctionSpace(mesh, "DG", 0), Constant(2)),
        (FunctionSpace(mesh, "CG", 2), x * y),
        (VectorFunctionSpace(mesh, "CG", 1), as_vector([x, -y])),
        (TensorFunctionSpace(mesh, "DG", 0), Constant([[1, 2], [3, 4]])),
        (linear * FunctionSpace(mesh, "DG", 0), as_vector([y, 3])),
        (linear * real, as_vector([x + y, -2])),
        (real, Constant(5)),
    ]
    functions, number = [Function(space) for space, _ in spaces_and_targets], AdjFloat(0.0)
    with taping():
        misfits = [f - target for f, (_, target) in zip(functions, spaces_and_targets, strict=True)]
        j = sum(assemble(inner(m, m) * dx) for m in misfits) + (number - 7) ** 2
        rf = ReducedFunctional(j, [Control(c) for c in (*functions, number)])
    *found, found_number = minimize(rf, method="VMPT", options=QUIET | {"rtol": 1e-8})
    assert type(found_number) is AdjFloat and found_number == pytest.approx(7, abs=1e-6)
    for function, (space, target) in zip(found, spaces_and_targets, strict=True):
        assert function.function_space() == space and norm(function - target) < 1e-6


@pytest.mark.parallel([1, 3])
def test_a_number_and_a_real_control_meet_their_bounds():
    mesh = UnitSquareMesh(4, 4)
    real, number = Function(FunctionSpace(mesh, "R", 0)), AdjFloat(1.0)
    with taping():
        j = assemble((real - SpatialCoordinate(mesh)[0]) ** 2 * dx) + (number + 1) ** 2
        rf = ReducedFunctional(j, [Control(real), Control(number)])
    found = run(rf, bounds=[[None, 0.25], [0.4, None]]).control
    assert [float(value) for value in found] == [0.4, 0.25]


def test_numbers_alone_need_no_mesh():
    a, b = AdjFloat(-1.2), AdjFloat(1.0)
    with taping():
        rf = ReducedFunctional(100 * (b - a**2) ** 2 + (1 - a) ** 2, [Control(a), Control(b)])
    assert run(rf).control == pytest.approx([1, 1], abs=1e-4)


def test_bounds_on_quadratic_elements_warn():
    rf = nearest(Constant(2), FunctionSpace(UnitSquareMesh(2, 2), "CG", 2))
    with pytest.warns(UserWarning, match="at the nodes only"):
        assert np.allclose(run(rf, bounds=(0, 1)).control.dat.data_ro, 1)


MESHES = {
    "interval": lambda: UnitIntervalMesh(7),
    "quadrilaterals": lambda: UnitSquareMesh(3, 4, quadrilateral=True),
    "tetrahedra": lambda: UnitCubeMesh(2, 2, 2),
    "periodic": lambda: PeriodicUnitSquareMesh(4, 4, direction="y"),
    "extruded": lambda: ExtrudedMesh(UnitIntervalMesh(4), 3),
    "graded": lambda: graded_square(5),
    "gmsh": lambda: Mesh(str(DEMOS / "meshes" / "bracket.msh")),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", MESHES)
def test_a_mean_shifts_the_target_on_any_mesh(name):
    mesh = MESHES[name]()
    x = SpatialCoordinate(mesh)[0]
    volume = assemble(Constant(1) * dx(mesh))
    result = run(nearest(x, FunctionSpace(mesh, "CG", 1)), constraints=vmpt.Mean(3.0))
    shift = 3 - assemble(x * dx) / volume
    assert norm(result.control - x - Constant(shift)) < 1e-4
    assert assemble(result.control * dx) / volume == pytest.approx(3, abs=1e-12)
    assert result.multipliers[0] == pytest.approx(-shift * volume, rel=1e-4)


def test_a_boundary_control_is_optimised_and_unused_controls_stay():
    mesh = UnitSquareMesh(5, 5)
    space, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    g, ignored, left_out = Function(space), Function(space).assign(2), Function(space).assign(1)
    u, v = Function(space), TestFunction(space)
    with taping():
        controls = [Control(f) for f in (g, ignored, left_out)]
        solve(inner(grad(u), grad(v)) * dx == 0, u, DirichletBC(space, g, "on_boundary"))
        j = assemble((u - x - left_out) ** 2 * (dx + ds))
        rf = ReducedFunctional(j, controls, derivative_components=(0, 1))
    found = run(rf).control
    assert assemble((found[0] - x - 1) ** 2 * ds) < 1e-9
    assert np.all(found[1].dat.data_ro == 2) and np.all(found[2].dat.data_ro == 1)


def test_a_constant_is_no_control():
    mesh, constant = UnitSquareMesh(2, 2), Constant(1.0)
    with taping():
        rf = ReducedFunctional(assemble(constant**2 * dx(mesh)), Control(constant))
    with pytest.raises(TypeError, match="Real space"):
        run(rf)


def hill():
    m = Function(FunctionSpace(UnitSquareMesh(3, 3), "CG", 1))
    with taping():
        return ReducedFunctional(5 - assemble((m - 2) ** 2 * dx), Control(m))


@pytest.mark.parametrize(
    "wrap", [lambda rf: rf, ReducedFunctionalNumPy, vmpt.CachedReducedFunctional]
)
def test_maximize_on_every_kind_of_functional(wrap):
    rf = wrap(hill())
    for scale in (1.0, 30.0):
        control, result = maximize(
            rf, "VMPT", scale, bounds=(-9, 1), options=QUIET, full_output=True
        )
        assert np.allclose(control.dat.data_ro, 1) and result.objective == pytest.approx(4 * scale)


@pytest.mark.parametrize("metric", [None, vmpt.Newton(vmpt.L2())])
def test_a_maximization_problem(metric):
    solver = vmpt.VMPTSolver(MaximizationProblem(hill(), bounds=(-9, 9)), QUIET, metric=metric)
    assert np.allclose(solver.solve().dat.data_ro, 2, atol=1e-5)
    assert solver.result.objective == pytest.approx(5)


@pytest.mark.parametrize(("scale", "size"), [(1e-8, 1), (1e8, 1), (1, 1e3), (1, 1e-3)])
def test_the_defaults_do_not_depend_on_the_units(scale, size):
    plain = run(poisson_control().rf, bounds=(0, 0.5))
    other = run(poisson_control(size=size).rf, bounds=(0, 0.5), scale=scale)
    assert np.abs(gathered(plain.control) - gathered(other.control)).max() < 1e-4
    assert abs(plain.iterations - other.iterations) <= 2


@pytest.mark.parametrize("schedule", [SingleMemoryStorageSchedule, lambda: Revolve(4, 2)])
def test_a_checkpoint_schedule_changes_nothing(schedule):
    plain = heat_control(4)
    expected = run(plain.rf, **plain.limits)
    problem = heat_control(4, schedule=schedule())
    result = run(problem.rf, **problem.limits)
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    for ours, theirs in zip(problem.rf.derivative(), plain.rf.derivative(), strict=True):
        assert np.abs(gathered(ours) - gathered(theirs)).max() < 1e-7
    with pytest.raises(ValueError, match="checkpoint schedule"):
        run(problem.rf, metric=vmpt.Newton(vmpt.L2()))


def test_newton_on_a_time_dependent_tape():
    first, second = heat_control(4), heat_control(4)
    newton = run(first.rf, metric=vmpt.Newton(vmpt.L2(1e-3)), **first.limits)
    assert newton.objective == pytest.approx(run(second.rf, **second.limits).objective, rel=1e-8)


def test_a_stokes_brinkman_design_is_stationary():
    problem = brinkman(8)
    result = run(problem.rf, **problem.limits)
    assert mean(result.control) == pytest.approx(0.3, abs=1e-12) and result.multipliers[0] > 0
    assert (
        frank_wolfe_gap(problem.rf, result.control, (0, 1), at_most=True) < 1e-4 * result.objective
    )


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("optimise", [minimize, maximize])
def test_an_ensemble_shares_its_control(optimise):
    ensemble = Ensemble(COMM_WORLD, 1)
    mesh = UnitSquareMesh(4, 4, comm=ensemble.comm)
    m, x = Function(FunctionSpace(mesh, "CG", 1)), SpatialCoordinate(mesh)[0]
    member, sign = Constant(ensemble.ensemble_comm.rank), 1 if optimise is minimize else -1
    with taping():
        j = sign * assemble((m - member * x) ** 2 * dx)
        rf = EnsembleReducedFunctional(j, Control(m), ensemble)
    found = optimise(rf, method="VMPT", constraints=vmpt.Mean(0.0), options=QUIET)
    assert norm(found - Constant((COMM_WORLD.size - 1) / 2) * (x - 0.5)) < 1e-5


@pytest.mark.parallel(2)
def test_ensemble_members_may_have_controls_of_their_own():
    ensemble = Ensemble(COMM_WORLD, 1)
    m = Function(FunctionSpace(UnitSquareMesh(3, 3, comm=ensemble.comm), "CG", 1))
    member = ensemble.ensemble_comm.rank
    with taping():
        j = assemble((m - Constant(2 * member - 0.5)) ** 2 * dx)
        rf = EnsembleReducedFunctional(j, Control(m), ensemble, scatter_control=False)
    assert np.allclose(run(rf, bounds=(-1, 1)).control.dat.data_ro, [-0.5, 1][member], atol=1e-5)


@pytest.mark.parallel(3)
def test_a_sub_communicator_works_while_other_ranks_wait():
    comm = COMM_WORLD.Split(COMM_WORLD.rank < 2)
    if comm.size == 2:
        beam = cantilever(mesh=cantilever_mesh(16, comm))
        result = run(beam.rf, metric=vmpt.LBFGS(beam.base), **beam.limits)
        assert result.objective == pytest.approx(CANTILEVER_OPTIMA[16], abs=1e-5)
    COMM_WORLD.barrier()


@pytest.mark.parallel(3)
@pytest.mark.parametrize("is_held", [True, False])
def test_one_rank_owns_all_active_bounds_or_all_free_nodes(is_held):
    problem = poisson_control()
    upper = Function(problem.f.function_space())
    upper.dat.data[:] = -0.1 if (COMM_WORLD.rank == 1) == is_held else 9
    result = run(problem.rf, bounds=(None, upper))
    assert projected_gradient(problem.rf, result.control, upper=gathered(upper)) < 1e-7
    assert np.all((result.control.dat.data_ro == -0.1) == (upper.dat.data_ro < 0))
