"""Kinds of mesh and space, crossed with all that a study does. The manual shows this table."""

import re
import warnings
from contextlib import nullcontext
from pathlib import Path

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
    target_at,
    target_in,
)
from firedrake import *
from firedrake.adjoint import *
from problems import run

import firedrake_vmpt as vmpt


def stretched(**keywords):
    mesh = square(**keywords)
    mesh.coordinates.dat.data[:, 1] *= 2 + mesh.coordinates.dat.data[:, 1]
    return mesh


def periodic(**keywords):
    return PeriodicUnitSquareMesh(3, 4, direction="y", **keywords)


def of(*element, kind=FunctionSpace, **keywords):
    return lambda mesh: kind(mesh, *element, **keywords)


def restricted(mesh):
    return RestrictedFunctionSpace(FunctionSpace(mesh, "CG", 1), [1])


def cloud(mesh):
    return FunctionSpace(VertexOnlyMesh(mesh, POINTS), "DG", 0)


P1, YES, WARNS = of("CG", 1), "yes", "warns"
NOT_NODAL, NOT_SIMPLICES = "refused: not values at points", "refused: triangles or tetrahedra"
COLUMNS = ["Run", "Bounds", "Refine", "Adapt", "Restart", "ParaView"]
# The mesh, the space, and the cells that are not YES.
KINDS = {
    "Stretched mesh": (stretched, P1, {}),
    "Curved mesh": (curved, P1, {}),
    "Immersed mesh": (immersed, P1, {}),
    "Periodic mesh": (periodic, P1, {}),
    "Extruded mesh": (extruded, P1, {"Adapt": NOT_SIMPLICES}),
    "DG1": (square, of("DG", 1), {"Bounds": WARNS}),
    "KMV2": (square, of("KMV", 2), {"Bounds": WARNS}),
    "Trace": (square, of("DGT", 0), {"ParaView": "cell means"}),
    "Quadrature": (square, of("Quadrature", 2), {"ParaView": "cell means"}),
    "Restricted": (square, restricted, {}),
    "H(div)": (square, of("RT", 1), {"Bounds": NOT_NODAL}),
    "H(curl)": (square, of("N1curl", 1), {"Bounds": NOT_NODAL}),
    "Symmetric tensor": (square, of("CG", 1, kind=TensorFunctionSpace, symmetry=True), {}),
    "Four phases": (square, of("CG", 1, kind=VectorFunctionSpace, dim=4), {}),
    "Point cloud": (square, cloud, {}),
}


def test_the_manual_shows_this_table():
    page = (Path(__file__).parent.parent / "docs/reference/spaces.md").read_text(encoding="utf-8")
    table = re.search(r"(^\|.*\n)+", page, re.M)[0].splitlines()
    header, _, *rows = [[cell.strip() for cell in row.strip("|").split("|")] for row in table]
    assert header[1:] == COLUMNS
    assert rows == [[name, *(k[2].get(c, YES) for c in COLUMNS)] for name, k in KINDS.items()]


def distance(left, right):
    local = np.abs(left.dat.data_ro - right.dat.data_ro).max(initial=0)
    return max(left.comm.allgather(local))


def check_run(make_mesh, make_space, cell, folder):
    space = make_space(make_mesh())
    assert distance(run(problem_in(space), QUICK).control, target_in(space)) < 1e-4


def check_bounds(make_mesh, make_space, cell, folder):
    path, rf = folder / "bounded.pvd", problem_in(make_space(make_mesh()))
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        series = vmpt.ParaViewSeries(path, every=np.int64(1000))
        result = run(rf, QUICK, bounds=(0, 0.5), callback=series)
    assert any("bounds hold at the nodes only" in str(w.message) for w in heard) == (cell == WARNS)
    with result.control.dat.vec_ro as values:
        assert values.min()[1] >= 0 and values.max()[1] == 0.5
    at_corners = [array for name, array in last_grid(path)[1].items() if name.startswith("ρ")]
    assert cell == WARNS or np.max(at_corners) < 0.5 + 1e-12


def check_paraview(make_mesh, make_space, cell, folder):
    path, space = folder / "ρ & φ.pvd", make_space(make_mesh())
    run(problem_in(space), QUICK, callback=vmpt.ParaViewSeries(path, every=1000))
    (points, arrays), shape = last_grid(path), space.value_shape
    if shape == (4,):
        written = np.column_stack([arrays[f"ρ φ_{phase}"] for phase in range(4)])
    else:
        padded = arrays["ρ φ"].reshape(-1, *[3] * len(shape))
        written = padded[:, *map(slice, shape)]
    if cell == "cell means":
        points = points.reshape(-1, 3, 3).mean(axis=1).repeat(3, axis=0)
    # The facets' lengths shift a trace's mean a little from the centre.
    assert np.abs(written - target_at(points, shape)).max() < (1e-3 if cell == YES else 0.03)


def check_restart(make_mesh, make_space, cell, folder):
    """The second mesh is numbered otherwise, and under MPI each rank resumes by itself."""
    path, metric = folder / "run.h5", vmpt.LBFGS(vmpt.L2(20))
    rf = problem_in(make_space(make_mesh()))
    run(rf, QUICK | {"checkpoint": path}, metric=metric, callback=stop_at(2))
    whole = run(problem_in(make_space(make_mesh())), QUICK, metric=metric, callback=stop_at(4))
    rf = problem_in(make_space(make_mesh(reorder=False, comm=COMM_SELF)))
    resumed = run(rf, QUICK | {"resume": path}, metric=metric, callback=stop_at(4))
    assert resumed.objective_evaluations < whole.objective_evaluations
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-7)


def check_continuation(make_mesh, make_space, folder, adapt):
    """Stop on the fine mesh, and resume there."""
    meshes, options = [], QUICK | {"checkpoint": folder / f"stages_{adapt}.h5", "resume": True}

    def build(mesh, start):
        meshes.append(mesh)
        control = Function(make_space(mesh)).interpolate(start)
        form = misfit(control)
        return MinimizationProblem(ReducedFunctional(assemble(form), Control(control)))

    def zero(mesh):
        return Constant(np.zeros(make_space(mesh).value_shape))

    def near_the_left(control):
        return lt(SpatialCoordinate(meshes[-1])[0], 0.2)

    def solve(callback=None):
        stages = [
            vmpt.Stage(),
            vmpt.Stage(refine=np.int64(1), adapt=adapt and near_the_left, margin=2),
        ]
        return vmpt.continuation(
            build, make_mesh(), stages, start=zero, options=options, callback=callback
        )

    def stop(iteration):
        if iteration.stage == 1:
            raise StopIteration

    try:
        history = solve(stop).history
    except ValueError:
        assert not meshes, "the refusal came late"
        raise
    assert history[-1].objective < 0.05 * history[0].objective
    found = solve().control
    assert distance(found, target_in(found.function_space())) < 1e-3
    areas = [assemble(Constant(1) * dx(mesh, degree=4)) for mesh in meshes]
    assert len(areas) == 3 and areas == pytest.approx([areas[0]] * 3, rel=1e-12)
    coarse, fine, resumed = (mesh.comm.allreduce(cell_count(mesh)) for mesh in meshes)
    assert fine == resumed and (coarse < fine < 4 * coarse if adapt else fine == 4 * coarse)


def cell_count(mesh):
    return mesh.cell_set.size * (mesh.layers - 1 if mesh.extruded else 1)


def check_refine(make_mesh, make_space, cell, folder):
    check_continuation(make_mesh, make_space, folder, False)


def check_adapt(make_mesh, make_space, cell, folder):
    check_continuation(make_mesh, make_space, folder, True)


def check_row(name, columns, folder):
    make_mesh, make_space, cells = KINDS[name]
    for column in columns:
        cell = cells.get(column, YES)
        cause = cell.partition("refused: ")[2]
        with pytest.raises(ValueError, match=cause) if cause else nullcontext():
            globals()[f"check_{column.lower()}"](make_mesh, make_space, cell, folder)


@pytest.mark.parametrize("name", KINDS)
def test_each_cell_of_the_table(name, folder):
    check_row(name, COLUMNS, folder)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("Curved mesh", "Adapt"),
        ("Extruded mesh", "Refine"),
        ("Trace", "Restart"),
        ("H(div)", "Restart"),
        ("Point cloud", "Restart"),
        ("Point cloud", "Refine"),
    ],
)
def test_cells_that_depend_on_the_partition(name, column, folder):
    check_row(name, [column], folder)
