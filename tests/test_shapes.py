"""Controls that move the mesh."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from problems import run, taping

import firedrake_vmpt as vmpt

from shapes import boundary_points, ellipse, end_angle, moved, pironneau, ring

GO_ON = {"error_on_nonconvergence": False}


def determinants(mesh):
    cells = Function(FunctionSpace(mesh, "DG", 0))
    return cells.interpolate(JacobianDeterminant(mesh)).dat.data_ro


def watch_for_inversion(rf, mesh):
    signs, flipped = np.sign(determinants(mesh)), []
    rf.eval_cb_post = lambda *_: flipped.append(np.any(signs * determinants(mesh) <= 0))
    return flipped


@pytest.mark.self_checked
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("axes", [(2, 0.25), (3, 0.1)])
def test_a_thin_ellipse_becomes_the_unit_disc(axes):
    flipped = watch_for_inversion(rf := ellipse(mesh := UnitDiskMesh(3), axes), mesh)
    result = run(rf)
    assert result.objective == pytest.approx(-pi / 2, abs=5e-4) and result.iterations < 50
    assert np.linalg.norm(boundary_points(mesh), axis=1) == pytest.approx(1, abs=0.02)
    assert isinstance(result.metric.base, vmpt.Shape) and not any(flipped)
    assert result.history[0].tracked["mesh_quality"] < 0.15 and 0.6 < result.mesh_quality < 1
    assert result.tape.cached["mesh motion"] and not result.tape.notes


@pytest.mark.parametrize(
    ("make", "axes", "least"),
    [
        (lambda: UnitBallMesh(1), (1.5, 0.5, 0.8), -8 * pi / 15),
        (lambda: RectangleMesh(6, 6, 1, 1, -1, -1, quadrilateral=True), (1e-1, 1), -pi / 2),
    ],
    ids=["tetrahedra", "quadrilaterals"],
)
def test_other_cells_become_a_ball(make, axes, least):
    assert run(ellipse(make(), axes)).objective == pytest.approx(least, rel=1e-2)


@pytest.mark.self_checked
def test_pironneaus_obstacle_gets_pointed_ends_in_iterations_that_do_not_grow():
    counts = []
    for n in (24, 48, 96):
        flow, outside = pironneau(mesh := ring(n)), boundary_points(mesh, 2)
        result = run(flow.rf, constraints=flow.constraints)
        counts.append(result.iterations)
        assert result.violations[1:] == pytest.approx([0, 0, 0], abs=3e-5)
        assert np.array_equal(outside, boundary_points(mesh, 2)) and not result.tape.notes
    # In the plane, the ends of the optimal body have the angle 102.6°.
    assert end_angle(mesh) == pytest.approx(102.6, abs=15) and max(counts) <= 1.3 * min(counts)


@pytest.mark.parallel([1, 2])
def test_a_run_resumes_exactly_and_its_result_keeps_its_shape(folder):
    def solved(options):
        flow = pironneau(mesh := ring(16))
        return mesh, flow.rf, run(flow.rf, GO_ON | options, constraints=flow.constraints)

    _, _, whole = solved({})
    solved({"maxiter": 3, "checkpoint": folder / "run.h5"})
    mesh, rf, resumed = solved({"resume": folder / "run.h5"})
    objectives = [[record.objective for record in result.history] for result in (whole, resumed)]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-8) and resumed.converged
    width = np.ptp(boundary_points(mesh, 1)[:, 0])
    rf(Function(resumed.control.function_space()))
    resumed.save(folder / "result.h5")
    loaded = vmpt.load_result(folder / "result.h5")
    assert np.ptp(boundary_points(loaded.control.function_space().mesh(), 1)[:, 0]) == width > 1.4
    assert (loaded.mesh_quality, repr(loaded.metric)) == (
        resumed.mesh_quality,
        repr(resumed.metric),
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("metric", [None, vmpt.LBFGS(vmpt.H1(1, 1))], ids=["default", "H1"])
def test_a_run_that_would_crush_the_mesh_says_so(metric):
    x = SpatialCoordinate(mesh := UnitSquareMesh(4, 4))
    with taping():
        control = moved(mesh)
        rf = ReducedFunctional(assemble((x[1] + 1) ** 2 * ds(4)), control)
    flipped, held = watch_for_inversion(rf, mesh), [vmpt.Fixed(0, 3), vmpt.Fixed([0, None], (1, 2))]
    result = run(rf, GO_ON, constraints=held, metric=metric)
    assert result.reason is vmpt.Reason.MESH_QUALITY and 0 < result.mesh_quality < 0.01
    assert not any(flipped) and "quality" in repr(result)


def test_a_boundary_that_crosses_itself_is_no_optimum():
    x, y = SpatialCoordinate(mesh := RectangleMesh(24, 1, 1, 0.05))
    coiled = (1 - y + x / 100) * as_vector([cos(7 * x), sin(7 * x)])
    target = Function(mesh.coordinates.function_space()).interpolate(coiled - as_vector([x, y]))
    with taping():
        control = moved(mesh)
        rf = ReducedFunctional(
            assemble(inner(control.control - target, control.control - target) * dx), control
        )
    rf(target)
    result = run(rf, GO_ON)
    assert result.reason is vmpt.Reason.MESH_QUALITY and "crossed itself" in result.diagnosis


@pytest.mark.parametrize("is_marked", [True, False])
def test_an_interface_inside_is_a_shape_too(is_marked):
    x = SpatialCoordinate(mesh := RectangleMesh(12, 12, 2, 2, -2, -2))
    inside = conditional(lt(max_value(abs(x[0]), abs(x[1])), 0.7), 1, 0)
    material = Function(FunctionSpace(mesh, "DG", 0)).interpolate(inside)
    if is_marked:
        x = SpatialCoordinate(mesh := RelabeledMesh(mesh, [material], [7]))
    with taping():
        control, term = moved(mesh), inner(x, x) - 1
        rf = ReducedFunctional(
            assemble(term * dx(7) if is_marked else material * term * dx), control
        )
    result = run(rf, constraints=vmpt.Fixed(0, "on_boundary"))
    assert result.objective == pytest.approx(-pi / 2, abs=2e-3)


def test_nodes_inside_move_where_j_cares_for_them():
    x, y = SpatialCoordinate(mesh := UnitSquareMesh(6, 6))
    wanted = as_vector([x + sin(pi * x) * sin(pi * y) / 10, y])
    target = Function(mesh.coordinates.function_space()).interpolate(wanted)
    with taping():
        control, misfit = moved(mesh), SpatialCoordinate(mesh) - target
        rf = ReducedFunctional(assemble(inner(misfit, misfit) * dx), control)
    run(rf, constraints=vmpt.Fixed(0, "on_boundary"))
    assert np.abs(mesh.coordinates.dat.data_ro - target.dat.data_ro).max() < 1e-3


def test_a_number_may_move_the_mesh_and_the_position_is_read_before_the_move():
    radius = Function(FunctionSpace(mesh := UnitDiskMesh(2), "R", 0)).assign(3.0)
    start, x = mesh.coordinates.copy(deepcopy=True), SpatialCoordinate(mesh)
    with taping():
        control = Control(radius)
        ones = Function(FunctionSpace(mesh, "CG", 1)).interpolate(conditional(x[0] < 1.1, 1, 0))
        mesh.coordinates.assign(mesh.coordinates + (radius - 1) * start)
        rf = ReducedFunctional(assemble((inner(x, x) - 4 * ones) * dx), control)
    assert float(run(rf, {"self_check": True}).control) == pytest.approx(2, rel=1e-2)


def test_an_interpolation_that_would_read_the_moved_mesh_is_named():
    mesh = UnitDiskMesh(1)
    radius, x = Function(FunctionSpace(mesh, "R", 0)).assign(1.2), SpatialCoordinate(mesh)
    with taping():
        control = Control(radius)
        mesh.coordinates.assign(Function(mesh.coordinates.function_space()).interpolate(radius * x))
        rf = ReducedFunctional(assemble((inner(x, x) - 1) * dx), control)
    with pytest.warns(vmpt.TapeWarning, match="before the mesh moves"):
        run(rf, GO_ON | {"self_check": True, "maxiter": 0})


def test_the_cache_gives_pyadjoints_derivatives_through_two_moves():
    x, V = SpatialCoordinate(mesh := UnitSquareMesh(3, 3)), FunctionSpace(mesh, "CG", 1)
    u, v, space = Function(V), TestFunction(V), mesh.coordinates.function_space()
    with taping():
        control = moved(mesh)
        solve((inner(grad(u), grad(v)) + (u - x[0]) * v) * dx == 0, u)
        first = assemble(u**2 * dx)
        mesh.coordinates.assign(mesh.coordinates + 0.5 * control.control)
        rf = ReducedFunctional(first * assemble(u * dx), control)
    point, direction = (Function(space).interpolate(x * x[k] / 9) for k in (0, 1))
    found = []
    for functional in (rf, cached := vmpt.CachedReducedFunctional(rf)):
        value, slope = functional(point), functional.derivative()
        found.append(
            [value, *slope.dat.data_ro.flat, *functional.hessian(direction).dat.data_ro.flat]
        )
    assert found[1] == pytest.approx(found[0], rel=1e-6, abs=1e-10)
    assert "1 × sped up: solve" in cached.report()


def test_shape_needs_a_control_that_moves_the_mesh():
    f = Function(VectorFunctionSpace(UnitSquareMesh(2, 2), "CG", 1))
    with taping():
        rf = ReducedFunctional(assemble(f[0] * dx), Control(f))
    with pytest.raises(ValueError, match="moves its own mesh"):
        run(rf, metric=vmpt.Shape())


@pytest.mark.parallel([1, 2])
def test_a_continuation_carries_the_displacement_to_the_next_stage():
    def build(mesh, start, radius):
        move, x = Function(mesh.coordinates.function_space()).assign(start), SpatialCoordinate(mesh)
        control = Control(move)
        mesh.coordinates.assign(mesh.coordinates + move)
        j = assemble((inner(x, x) - Constant(radius) ** 2) * dx)
        return MinimizationProblem(ReducedFunctional(j, control))

    stages = [vmpt.Stage(radius=2), vmpt.Stage(radius=2), vmpt.Stage(refine=1, radius=2.1)]
    result = vmpt.continuation(build, UnitDiskMesh(2), stages, options={"disp": False})
    first, again = (stage.result for stage in result.stages[:2])
    assert again.history[len(first.history)].objective == pytest.approx(first.objective, rel=1e-10)
    points = boundary_points(result.control.function_space().mesh())
    assert np.linalg.norm(points, axis=1) == pytest.approx(2.1, abs=0.02)


def test_a_beam_tapers_until_its_loaded_edge_is_a_cusp():
    V = VectorFunctionSpace(mesh := RectangleMesh(32, 8, 4, 1), "CG", 2)
    u, p, v, load = Function(V), TrialFunction(V), TestFunction(V), Constant([0, -0.1])
    a = (2 * inner(sym(grad(p)), sym(grad(v))) + div(p) * div(v)) * dx
    with taping():
        control = moved(mesh)
        solve(a == dot(load, v) * ds(2), u, DirichletBC(V, 0, 1))
        rf = ReducedFunctional(assemble(dot(load, u) * ds(2)), control)
        area = vmpt.Limit(ReducedFunctional(assemble(1 * dx(mesh)), control), at_most=4)
    result = run(rf, GO_ON, constraints=[vmpt.Fixed([0, None], 1), vmpt.Fixed(0, 2), area])
    # Beam theory gives the height 1.5 at the wall, and 16/27 of the compliance.
    assert np.ptp(boundary_points(mesh, 1)[:, 1]) == pytest.approx(1.5, abs=0.05)
    assert result.objective < 0.65 * result.history[0].objective
    assert result.reason is vmpt.Reason.MESH_QUALITY


@pytest.mark.parallel([1, 2])
def test_what_no_shape_can_do_is_refused_with_the_cause():
    rf = ellipse(UnitDiskMesh(2))
    with pytest.raises(ValueError, match="cannot mirror a shape"):
        run(rf, constraints=vmpt.Symmetric(lambda x: as_vector([-x[0], x[1]])))
    with pytest.raises(ValueError, match="start spoils the mesh.*inside out"):
        run(rf, constraints=vmpt.Fixed([0, 1], "on_boundary"))


@pytest.mark.self_checked
def test_a_riesz_map_on_the_displacement_does_not_cost_the_stop():
    """The state matches its goal on the disc of radius 1.2 about (0.6, 0.3)."""
    mesh = UnitDiskMesh(2)
    space, move = FunctionSpace(mesh, "CG", 1), Function(mesh.coordinates.function_space())
    u, v, offset = (
        Function(space),
        TestFunction(space),
        SpatialCoordinate(mesh) - Constant([0.6, 0.3]),
    )
    with taping():
        control = Control(move, riesz_map="H1")
        mesh.coordinates.assign(mesh.coordinates + move)
        solve((inner(grad(u), grad(v)) - 4 * v) * dx == 0, u, DirichletBC(space, 0, "on_boundary"))
        rf = ReducedFunctional(assemble((u - 1.2**2 + inner(offset, offset)) ** 2 * dx), control)
    result = run(rf, {"maxiter": 80})
    assert isinstance(result.metric.base, vmpt.H1) and result.mesh_quality > 0.4
    radii = np.linalg.norm(boundary_points(mesh) - [0.6, 0.3], axis=1)
    assert radii == pytest.approx(1.2, abs=0.03)


def test_a_periodic_channel_stays_joined_or_is_refused_with_the_remedy():
    def channel(is_continuous):
        mesh = PeriodicRectangleMesh(8, 3, 1, 1, direction="x")
        x, y = SpatialCoordinate(mesh)
        own = mesh.coordinates.function_space()
        move = Function(VectorFunctionSpace(mesh, "CG", 1) if is_continuous else own)
        with taping():
            control = Control(move)
            shift = Function(own).interpolate(move) if is_continuous else move
            mesh.coordinates.assign(mesh.coordinates + shift)
            j = assemble((y - 0.7 - 0.1 * sin(2 * pi * x)) * dx(degree=4))
        return run(ReducedFunctional(j, control), constraints=vmpt.Fixed(0, lt(y, 1e-9))), y

    result, y = channel(is_continuous=True)
    assert result.objective == pytest.approx(-(0.7**2 + 0.1**2 / 2) / 2, rel=2e-3)
    assert assemble(jump(y) ** 2 * dS) < 1e-20
    with pytest.raises(ValueError, match="tear the cells apart.*interpolate"):
        channel(is_continuous=False)
