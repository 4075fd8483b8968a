"""Exported designs, as trimesh and an XML parser read them."""

import resource
from xml.etree import ElementTree

import numpy as np
import pytest
import trimesh
from firedrake import *
from firedrake.adjoint import *
from problems import taping

import firedrake_vmpt as vmpt

SOLIDS = {
    "tetrahedra": lambda n: UnitCubeMesh(n, n, n),
    "hexahedra": lambda n: UnitCubeMesh(n, n, n, hexahedral=True),
    "prisms": lambda n: ExtrudedMesh(UnitSquareMesh(n, n), n),
    "extruded squares": lambda n: ExtrudedMesh(UnitSquareMesh(n, n, quadrilateral=True), n),
}


def hollow(mesh):
    """Return a field that is above 0.5 between the radii 0.4 and 0.9 around the origin."""
    x = SpatialCoordinate(mesh)
    return 0.75 - abs(sqrt(inner(x, x)) - 0.65)


def solid(f, path, **keywords):
    vmpt.export_design(f, path, **keywords)
    body = trimesh.load(path)
    COMM_WORLD.barrier()  # Before the next file replaces it.
    assert body.is_watertight and body.is_winding_consistent and body.area_faces.min() > 0
    return body


def loops(f, path, **keywords):
    vmpt.export_design(f, path, **keywords)
    (outline,) = ElementTree.parse(path).getroot()
    COMM_WORLD.barrier()
    *closed, rest = outline.get("d").translate(str.maketrans("ML,", "   ")).split("Z")
    assert not rest.strip()
    return [np.array(loop.split(), float).reshape(-1, 2) * [1, -1] for loop in closed]


def area(loop):
    x, y = loop.T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


@pytest.mark.parametrize("kind", SOLIDS)
def test_a_capped_shell_and_any_noise_are_closed(kind, folder):
    mesh, volume = SOLIDS[kind](10), pi / 6 * (0.9**3 - 0.4**3)
    smooth = Function(FunctionSpace(mesh, "CG", 1)).interpolate(hollow(mesh))
    assert solid(smooth, folder / "a.stl").volume == pytest.approx(volume, rel=0.02)
    cells = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(hollow(mesh) > 0.5, 1, 0)
    )
    assert solid(cells, folder / "a.stl").volume == pytest.approx(volume, rel=0.03)
    # Many values lie on the level, and many cells meet only at an edge or a corner.
    for f in (smooth, cells):
        f.dat.data[:] = np.random.default_rng(0).integers(0, 3, len(f.dat.data)) / 2
        assert 0.2 < solid(f, folder / "a.stl").volume < 0.9


@pytest.mark.parallel([1, 2, 3])
def test_one_phase_with_a_cavity_is_the_same_on_any_ranks(folder):
    x = SpatialCoordinate(mesh := SOLIDS["hexahedra"](5))
    radius = inner(x - Constant([0.5] * 3), x - Constant([0.5] * 3))
    phases = Function(VectorFunctionSpace(mesh, "CG", 2, dim=2))
    phases.interpolate(as_vector([radius, 1 - radius]))
    body = solid(phases[0], folder / "new" / "part.STL", level=0.4**2)
    assert 1 - body.volume == pytest.approx(4 / 3 * pi * 0.4**3, rel=0.05) and body.body_count == 2
    assert solid(phases.sub(1), folder / "a.stl", level=0).volume == pytest.approx(1)
    assert solid(Constant(0.1) - x[0], folder / "a.stl", level=0).volume == pytest.approx(0.1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("is_square", "element"), [(False, ("CG", 1)), (True, ("DQ", 0))])
def test_a_ring_has_two_loops_and_extrudes(is_square, element, folder):
    mesh, exact = RectangleMesh(32, 32, 1, 1, -1, -1, quadrilateral=is_square), pi * 0.65
    f = Function(FunctionSpace(mesh, *element)).interpolate(hollow(mesh))
    with taping() as tape:
        inner_area, outer_area = sorted(map(area, loops(f, folder / "ring.svg")))
        assert not tape.get_blocks()
    assert [inner_area, outer_area] == pytest.approx([-pi * 0.4**2, pi * 0.9**2], rel=0.02)
    body = solid(f, folder / "ring.stl", thickness=0.1)
    assert body.volume == pytest.approx(0.1 * exact, rel=0.01) and body.euler_number == 0


def test_periodic_and_distant_meshes_keep_their_place(folder):
    x, y = SpatialCoordinate(mesh := PeriodicUnitSquareMesh(8, 8))
    f = Function(FunctionSpace(mesh, "CG", 1)).interpolate(cos(2 * pi * x))
    assert [*map(area, loops(f, folder / "a.svg", level=0))] == pytest.approx([0.25] * 2, rel=0.01)
    x, y = SpatialCoordinate(mesh := UnitSquareMesh(8, 8))
    f = Function(FunctionSpace(mesh, "CG", 1)).interpolate(y)
    assert loops(f, folder / "a.svg")[0][:, 1].min() == pytest.approx(0.5, abs=1e-3)
    mesh.coordinates.dat.data[:] += 5e6
    body = solid(f, folder / "a.stl", thickness=1).apply_translation([-5e6, -5e6, 0])
    assert body.volume == pytest.approx(0.5, rel=0.01)


@pytest.mark.parallel([1, 2])
def test_errors_name_the_cause_and_leave_the_file_whole(folder):
    mesh, path = UnitSquareMesh(32, 32), folder / "a.stl"
    f = Function(FunctionSpace(mesh, "CG", 1)).assign(1.0)
    vmpt.export_design(f, path, thickness=1)
    before, flat = path.read_bytes(), {"thickness": 2}
    for given, name, keywords, cause in [
        (f, "a.stl", flat | {"level": 2}, "is empty"),
        (f, "a.step", {}, "Use .stl or .svg"),
        (f, "a.stl", {}, "Give thickness="),
        (f, "a.stl", {"thickness": -1}, "above 0"),
        (mesh.coordinates, "a.stl", flat, "one component"),
        ([f], "a.stl", flat, "takes a Function"),
        (Function(f).assign(np.nan), "a.stl", flat, "NaN"),
        (f, "a.stl/b.stl", flat, "was not written"),
        (SpatialCoordinate(UnitIntervalMesh(4))[0], "a.stl", {}, "plane area"),
    ]:
        with pytest.raises((TypeError, ValueError, OSError), match=cause):
            vmpt.export_design(given, folder / name, **keywords)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
        with pytest.raises(OSError, match="earlier file there is whole"):
            vmpt.export_design(f, path, **flat)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before and [*folder.iterdir()] == [path]


@pytest.mark.parametrize("kind", ["squares", "hexahedra"])
def test_a_symmetric_design_is_exported_symmetric(kind, folder):
    mesh = UnitSquareMesh(5, 5, quadrilateral=True) if kind == "squares" else SOLIDS[kind](5)
    keywords = {"thickness": 1} if kind == "squares" else {}
    for family, degree in (("CG", 1), ("DG", 0)):
        space = FunctionSpace(mesh, family, degree)
        places = Function(VectorFunctionSpace(mesh, family, degree))
        offsets = places.interpolate(SpatialCoordinate(mesh)).dat.data_ro - 0.5
        ball = Function(space, val=np.exp(-5 * (offsets**2).sum(axis=1)))
        body = solid(ball, folder / "a.stl", **keywords)
        inertia = body.moment_inertia
        assert body.center_mass == pytest.approx(0.5, abs=1e-6)
        assert np.abs(np.triu(inertia, 1)).max() < 1e-5 * inertia[0, 0]
        assert inertia[0, 0] == pytest.approx(inertia[1, 1], rel=1e-5)
