"""Refinement keeps the domain, and files keep what is written to them."""

from xml.etree import ElementTree

import numpy as np
import pytest
from domains import (
    POINTS,
    QUICK,
    curved,
    extruded,
    immersed,
    last_grid,
    misfit,
    problem_in,
    square,
    stop_at,
)
from firedrake import *
from firedrake.adjoint import *
from problems import run, taping

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import plot_phases
from firedrake_vmpt.stages.adaptation import marked_cells, refined_around
from firedrake_vmpt.stages.refinement import moved, refined_uniformly


def area(mesh):
    return assemble(Constant(1) * dx(mesh, degree=4))


def adapted(mesh):
    return refined_around(mesh, marked_cells(mesh, lt(SpatialCoordinate(mesh)[0], 0.2)), 2, 2)


def stretched(mesh):
    mesh.coordinates.dat.data[:, 0] *= 2
    return mesh


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("make", "size"),
    [
        (lambda: stretched(UnitSquareMesh(4, 4)), 2),
        (lambda: stretched(UnitCubeMesh(2, 1, 1, hexahedral=True)), 2),
        (lambda: AnnulusMesh(2, 1, nr=2, nt=8), 3 * 4 * np.sin(np.pi / 4)),
    ],
    ids=["stretched", "hexahedra", "annulus"],
)
def test_two_levels_keep_the_domain_and_the_control(make, size):
    coarse = make()
    fine = refined_uniformly(coarse, 2)
    assert area(fine) == pytest.approx(size, rel=1e-13)
    old = Function(FunctionSpace(coarse, "CG", 1)).interpolate(SpatialCoordinate(coarse)[0])
    new = moved(old, fine)
    exact = Function(new.function_space()).interpolate(SpatialCoordinate(fine)[0])
    assert np.allclose(new.dat.data_ro, exact.dat.data_ro, rtol=0, atol=1e-10)


@pytest.mark.parallel([1, 2])
def test_a_surface_keeps_its_side():
    coarse = immersed()
    coarse.init_cell_orientations(Constant([0, 0, -1]))
    for mesh in (refined_uniformly(coarse, 1), adapted(coarse)):
        assert assemble(CellNormal(mesh)[2] * dx) == pytest.approx(-1)


def test_a_sphere_gets_rounder():
    points = refined_uniformly(UnitIcosahedralSphereMesh(0), 1).coordinates.dat.data_ro
    assert np.allclose(np.linalg.norm(points, axis=1), 1)


def test_a_refined_mesh_tops_a_hierarchy_of_the_same_domain():
    coarse = curved()
    old = Function(FunctionSpace(coarse, "CG", 1)).interpolate(SpatialCoordinate(coarse)[0])
    fine = refined_uniformly(coarse, 1)
    new = prolong(old, Function(FunctionSpace(fine, "CG", 1)))
    assert errornorm(SpatialCoordinate(fine)[0], new) < 1e-10


@pytest.mark.parallel([1, 2])
def test_a_series_has_a_part_for_each_mesh_and_goes_on_after_a_restart(folder):
    def solve(last):
        mesh = square()
        points, field = (
            Function(FunctionSpace(VertexOnlyMesh(mesh, POINTS), "DG", 0), name="α"),
            Function(FunctionSpace(mesh, "CG", 1), name='<"β">'),
        )
        forms = [misfit(points), misfit(field)]
        with taping():
            rf = ReducedFunctional(sum(map(assemble, forms)), [Control(points), Control(field)])
        options = QUICK | {"checkpoint": folder / "run.h5", "resume": True}
        run(rf, options, callback=[vmpt.ParaViewSeries(path), stop_at(last)])

    path = folder / "ρ φ.pvd"
    solve(1)
    solve(2)
    entries = list(ElementTree.parse(path).iter("DataSet"))
    assert [(e.get("timestep"), e.get("part")) for e in entries] == [
        (t, p) for t in "012" for p in "01"
    ]
    assert len({entry.get("file") for entry in entries}) == 6
    assert list(last_grid(path)[1]) == ['<"β">']


def test_a_mesh_that_cannot_be_refined_is_refused_before_any_stage():
    def build(mesh, start):
        pytest.fail("a stage has begun")

    for mesh, adapt, cause in [
        (lambda: UnitIntervalMesh(3), True, "triangles or tetrahedra"),
        (VertexOnlyMesh(square(), POINTS), False, "point cloud"),
    ]:
        with pytest.raises(ValueError, match=f"Stage 2 .*{cause}"):
            stages = [vmpt.Stage(), vmpt.Stage(mesh=mesh, refine=1, adapt=adapt)]
            vmpt.continuation(build, square(), stages)


@pytest.mark.parallel(2)
def test_a_basis_that_depends_on_the_numbering_resumes_only_on_the_same_ranks(folder):
    def solve(last, comm, **options):
        rf = problem_in(FunctionSpace(square(comm=comm), "RT", 2))
        return run(rf, QUICK | options, metric=vmpt.LBFGS(vmpt.L2(20)), callback=stop_at(last))

    solve(2, COMM_WORLD, checkpoint=folder / "run.h5")
    resumed = solve(4, COMM_WORLD, resume=folder / "run.h5")
    assert resumed.objective == pytest.approx(solve(4, COMM_WORLD).objective, rel=1e-7)
    with pytest.raises(ValueError, match="as many ranks"):
        solve(4, COMM_SELF, resume=folder / "run.h5")


def test_a_picture_shows_all_layers_of_an_extruded_mesh():
    phases = Function(VectorFunctionSpace(extruded(), "CG", 1, dim=4)).assign(0.25)
    assert plot_phases(phases).axes[0].get_ylim() == pytest.approx((0, 0.7))


def test_a_picture_has_a_legend_or_a_colour_bar():
    field = Function(FunctionSpace(square(), "CG", 1)).assign(0.6)
    legend = plot_phases(field, labels=["steel", None]).legends[0]
    assert [text.get_text() for text in legend.get_texts()] == ["steel"]
    axes = plot_phases(field, colours=["black", "white"], colour_bar=("ρ", 0, 0.8)).axes[0]
    assert (axes.child_axes[0].get_ylabel(), axes.child_axes[0].get_ylim()) == ("ρ", (0, 0.8))
    assert axes.collections[0].get_facecolor()[:, :3] == pytest.approx(0.25, abs=0.01)
    with pytest.raises(ValueError, match="one label for each"):
        plot_phases(field, labels=["steel"])
    with pytest.raises(ValueError, match="scalar field on a plane mesh"):
        plot_phases(as_vector([field, field]), colour_bar=("ρ", 0, 1))


@pytest.mark.parallel([1, 2])
def test_a_checkpoint_with_other_points_is_refused(folder):
    def solve(points, **options):
        rf = problem_in(FunctionSpace(VertexOnlyMesh(square(), points, **outside), "DG", 0))
        run(rf, QUICK | options, metric=vmpt.L2(20), callback=stop_at(1))

    outside = {"missing_points_behaviour": "ignore"}
    solve(POINTS, checkpoint=folder / "run.h5")
    for points in (POINTS[::-1], [*POINTS, [2.0, 2.0]]):
        with pytest.raises(ValueError, match="its mesh is another one"):
            solve(points, resume=folder / "run.h5")
