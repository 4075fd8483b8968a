"""
A bracket for two loads
=======================

A SIMP design on a Gmsh mesh, with two load cases and a ring that must stay solid.

.. image:: /pictures/bracket.png
   :alt: The result
"""

# %%
# The problem
# -----------
# A plate is held on its left edge. A pin pulls its ring down in one case, and sideways in the
# other. The control is a density :math:`\rho`, with one value for each cell. With the loads
# :math:`g_k` and their displacements :math:`u_k`, we minimise the sum of the compliances,
#
# .. math::
#
#    j(\rho) = \sum_{k=1}^2 \int_\text{pin} g_k \cdot u_k \,ds, \qquad 0 \le \rho \le 1, \qquad
#    \frac1{|\Omega|} \int_\Omega \rho \,dx \le 0.35,
#
# with :math:`\rho = 1` on the ring. The geometry and all constants are this project's own.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import helmholtz_filter, plane_stress, simp
from firedrake_vmpt.phasefield import plot_phases

parser = argparse.ArgumentParser(
    description="A SIMP bracket for two load cases, on a Gmsh mesh, with a ring that must stay "
    "solid."
)
parser.add_argument("--quick", action="store_true", help="do not refine the mesh")
parser.add_argument("--output", type=Path, default=Path("output/bracket"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# The mesh
# --------
# Gmsh makes :download:`bracket.msh <../../demos/meshes/bracket.msh>` from
# :download:`bracket.geo <../../demos/meshes/bracket.geo>`, whose physical groups become the markers
# of the mesh. Outside a checkout of the project, put ``bracket.msh`` in a folder ``meshes`` beside
# your script or notebook.

WALL, PIN, RING = 1, 2, 4

folders = [Path(__file__).parent if is_script else Path(), Path(vmpt.__file__).parents[1] / "demos"]
files = [folder / "meshes" / "bracket.msh" for folder in folders]
mesh = Mesh(str(next(filter(Path.exists, files), files[0])))

# %%
# One stage
# ---------
# A Helmholtz filter with the radius :math:`R` smooths the density, which sets a least size for the
# members. The SIMP law with the power :math:`p` then gives Young's modulus:
#
# .. math::
#
#    -\frac{R^2}{12} \Delta\tilde\rho + \tilde\rho = \rho, \qquad
#    E = 10^{-6} + (1 - 10^{-6}) \, \tilde\rho^{\,p}.
#
# We write three plain solves. The optimiser factorises the filter's matrix once for the whole
# stage, and lets both load cases share one factorisation of the stiffness.

VOLUME, LOADS = 0.35, [(0, -1), (2, 0)]


def build(mesh, start, power, radius):
    rho = Function(FunctionSpace(mesh, "DG", 0), name="density").interpolate(start)
    V = VectorFunctionSpace(mesh, "CG", 1)
    v, young = TestFunction(V), simp(helmholtz_filter(rho, radius), power, void=1e-6)
    a = inner(plane_stress(TrialFunction(V), young), grad(v)) * dx
    j = 0
    for load in map(Constant, LOADS):
        u = Function(V)
        solve(a == dot(load, v) * ds(PIN), u, DirichletBC(V, 0, WALL))
        j += assemble(dot(load, u) * ds(PIN))
    constraints = [vmpt.Mean(at_most=VOLUME), vmpt.Fixed(1, dx(RING))]
    return MinimizationProblem(ReducedFunctional(j, Control(rho)), (0, 1), constraints)


# %%
# The stages
# ----------
# With :math:`p = 1` the problem is convex, and its optimum is grey. It only gives a start, so 30
# iterations will do. From there, :math:`p = 3` makes grey poor value for its mass. The tolerance is
# loose, since the members go on creeping for hundreds of iterations, by a cell at a time.

refine, radius = (0, 0.1) if args.quick else (2, 0.04)
rough = {"maxiter": 30, "error_on_nonconvergence": False}
stages = [
    vmpt.Stage(refine=refine, power=1, radius=radius, options=rough),
    vmpt.Stage(refine=refine, power=3, radius=radius),
]
result = vmpt.continuation(build, mesh, stages, start=VOLUME, options={"rtol": 1e-2})

# %%
# The result
# ----------
# The filtered density is the one that carries the loads, so we draw that.

filtered = helmholtz_filter(result.control, radius)
plot_phases(filtered, args.output / "design.png", colour_bar=("filtered density", 0, 1))
VTKFile(args.output / "design.pvd").write(result.control, filtered)

# sphinx_gallery_thumbnail_path = "pictures/bracket.png"
