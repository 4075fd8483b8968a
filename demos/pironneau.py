"""
The shape of least drag
=======================

The control moves the mesh: a disc in a slow flow becomes Pironneau's pointed body.

.. image:: /pictures/pironneau.png
   :alt: The result
"""

# %%
# The problem
# -----------
# A Stokes flow :math:`u` passes an obstacle, and is :math:`(1, 0)` far from it. Among all obstacles
# of the same area and centroid, we seek the one that dissipates the least power,
#
# .. math::
#
#    j(\Omega) = \int_\Omega |\nabla u|^2 \,dx.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import plot_phases

parser = argparse.ArgumentParser(description="Pironneau's obstacle, by moving the mesh.")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
parser.add_argument("--cells", type=int, default=96, help="the cells around the obstacle")
parser.add_argument("--output", type=Path, default=Path("output/pironneau"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# The mesh
# --------
# We bend a periodic band into a ring. The obstacle has the marker 1, and the outer circle 2.

n = 24 if args.quick else args.cells
band = PeriodicRectangleMesh(n // 4, n, 1, 2 * pi, direction="y")
radius, angle = SpatialCoordinate(band)
ring = 0.5 * 6**radius * as_vector([cos(angle), sin(angle)])
mesh = Mesh(Function(VectorFunctionSpace(band, "CG", 1)).interpolate(ring))

# %%
# Recording the move
# ------------------
# The control is a displacement, and one annotated line adds it to the coordinates. The small term
# in the pressure fixes its mean. To hold the obstacle's area and centroid, we hold the fluid's.

W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
w, (u, p), (v, q) = Function(W), TrialFunctions(W), TestFunctions(W)
a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - 1e-9 * p * q) * dx
bcs = [DirichletBC(W.sub(0), 0, 1), DirichletBC(W.sub(0), Constant([1, 0]), 2)]
move = Function(mesh.coordinates.function_space(), name="move")

continue_annotation()
control, flow = Control(move), split(w)[0]
mesh.coordinates.assign(mesh.coordinates + move)
solve(a == inner(Constant([0, 0]), v) * dx, w, bcs)
rf = ReducedFunctional(assemble(inner(grad(flow), grad(flow)) * dx), control)
moments = [assemble(term * dx(mesh)) for term in (1, *SpatialCoordinate(mesh))]
pause_annotation()

# %%
# The optimisation
# ----------------
# ``minimize`` sees that the mesh moves, and picks a metric for shapes. The table shows the quality
# of the worst cell. Afterwards, the mesh has the optimal shape.

limits = [vmpt.Limit(ReducedFunctional(moment, control), float(moment)) for moment in moments]
_, result = minimize(rf, method="VMPT", constraints=[vmpt.Fixed(0, 2), *limits], full_output=True)

# %%
# The result
# ----------
# The colour is the speed of the flow.

velocity = result.value(w).subfunctions[0]
speed = sqrt(inner(velocity, velocity))
figure = plot_phases(
    speed, colours=["#e08a3c", "white"], colour_bar=("speed", 0, 2), show_mesh=True
)
VTKFile(args.output / "design.pvd").write(velocity)
if figure is not None:
    figure.axes[0].set(xlim=(-1.6, 1.6), ylim=(-1, 1))
    figure.set_size_inches(7.6, 4.9)
    figure.savefig(args.output / "design.png")

# sphinx_gallery_thumbnail_path = "pictures/pironneau.png"
