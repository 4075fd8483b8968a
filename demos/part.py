"""
From a topology to a part
=========================

Optimise a density, export it, mesh the part with Gmsh, and check that it is as stiff as promised.

.. image:: /pictures/part.png
   :alt: The result
"""

# %%
# The problem
# -----------
# A plate of 2 by 1 is clamped on the left, and loaded in the middle of its right edge. We minimise
# the compliance :math:`\int g \cdot u \,ds` with 40% of the material. The same function will solve
# for the grey design and for the finished part.

import argparse
from pathlib import Path
from xml.etree import ElementTree

import gmsh
import numpy as np
from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import heaviside, helmholtz_filter, plane_stress, simp
from firedrake_vmpt.phasefield import plot_phases

parser = argparse.ArgumentParser(description="Optimise, export, mesh and check a cantilever.")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
parser.add_argument("--output", type=Path, default=Path("output/part"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

WALL, TIP = 1, 2  # The markers of the left and the right edge.


def compliance(mesh, young, degree):
    V = VectorFunctionSpace(mesh, "CG", degree)
    u, v, (_, y) = Function(V), TestFunction(V), SpatialCoordinate(mesh)
    load = conditional(lt(abs(y - 0.5), 0.05), -10, 0)
    a = inner(plane_stress(TrialFunction(V), young), grad(v)) * dx(degree=2)
    solve(a == load * v[1] * ds(TIP), u, DirichletBC(V, 0, WALL))
    return assemble(load * u[1] * ds(TIP))


# %%
# The topology
# ------------
# The projection gets steeper from stage to stage, until the design is black and white. A pad under
# the load stays solid.

n, radius, betas = (20, 0.15, (3, 12)) if args.quick else (60, 0.08, (2, 6, 16))


def build(mesh, start, beta):
    rho = Function(FunctionSpace(mesh, "DG", 0), name="density").interpolate(start)
    control, density = Control(rho), heaviside(helmholtz_filter(rho, radius), Constant(beta))
    rf = ReducedFunctional(compliance(mesh, simp(density, void=1e-6), 1), control)
    volume = ReducedFunctional(assemble(density * dx(degree=2)) / 2, control)
    x, y = SpatialCoordinate(mesh)
    pad = vmpt.Fixed(1, And(gt(x, 1.9), lt(abs(y - 0.5), 0.1)))
    return MinimizationProblem(rf, (0, 1), [vmpt.Limit(volume, at_most=0.4), pad])


plate = RectangleMesh(2 * n, n, 2, 1, quadrilateral=True)
stages, options = [vmpt.Stage(beta=b) for b in betas], {"rtol": 1e-2, "constraint_rtol": 1e-4}
result = vmpt.continuation(build, plate, stages, start=0.4, options=options)

# %%
# The export
# ----------
# The projected density is 0.5 where the filtered one is, and that has the smoother outline. The STL
# file is ready for a printer. The SVG file has one closed loop for each boundary.

filtered = result.value("filtered")
vmpt.export_design(filtered, args.output / "part.stl", thickness=0.1)
vmpt.export_design(filtered, args.output / "part.svg")

# %%
# A mesh that fits the part
# -------------------------
# Gmsh gets the loops as polygons, without the points that nearly coincide. The widest loop is the
# outside, and the others are holes.

if plate.comm.rank == 0:
    path = ElementTree.parse(args.output / "part.svg").getroot()[0].get("d")
    texts = path.translate(str.maketrans("ML,", "   ")).split("Z")[:-1]
    loops = [np.array(text.split(), float).reshape(-1, 2) * [1, -1] for text in texts]
    gmsh.initialize(readConfigFiles=False, interruptible=False)  # Or Ctrl-C would kill Python.
    gmsh.option.setNumber("General.Terminal", 0)
    geometry, wires, marked = gmsh.model.geo, [], {WALL: [], TIP: []}
    for loop in sorted(loops, key=lambda loop: -np.ptp(loop[:, 0])):
        is_apart = np.linalg.norm(loop - np.roll(loop, 1, axis=0), axis=1) > 0.3 / n
        loop = loop[is_apart | np.isclose(abs(loop[:, 0] - 1), 1)]
        tags = [geometry.addPoint(x, y, 0, 1 / n) for x, y in loop]
        lines = np.array([geometry.addLine(tags[k - 1], tags[k]) for k in range(len(tags))])
        middles = (loop[:, 0] + np.roll(loop[:, 0], 1)) / 2
        marked[WALL] += lines[np.isclose(middles, 0)].tolist()
        marked[TIP] += lines[np.isclose(middles, 2, rtol=1e-9)].tolist()
        wires.append(geometry.addCurveLoop(lines))
    geometry.addPhysicalGroup(2, [geometry.addPlaneSurface(wires)], 1)
    for marker, lines in marked.items():
        geometry.addPhysicalGroup(1, lines, marker)
    geometry.synchronize()
    gmsh.model.mesh.generate(2)
    gmsh.write(str(args.output / "part.msh"))
    gmsh.finalize()
plate.comm.barrier()
part = Mesh(str(args.output / "part.msh"))

# %%
# The check
# ---------
# The part has no grey edges, which the design's model makes soft. Quadratic elements resolve its
# bending, which the design's mesh makes stiff. Both effects are small.

fitted, area = compliance(part, 1.0, 2), assemble(1 * dx(part))
PETSc.Sys.Print(f"The design has the compliance {result.objective:.2f} and the area 0.800.")
PETSc.Sys.Print(f"The part has the compliance {fitted:.2f} and the area {area:.3f}.")

solid = Function(FunctionSpace(part, "CG", 1), name="part").assign(1)
plot_phases(
    solid, args.output / "design.png", show_mesh=True, labels=["the exported part, meshed", None]
)
VTKFile(args.output / "design.pvd").write(solid)

# sphinx_gallery_thumbnail_path = "pictures/part.png"
