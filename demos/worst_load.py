"""
The worst of three loads
========================

A symmetric bridge that is stiffest under whichever of three loads is worst.

.. image:: /pictures/worst_load.png
   :alt: The result
"""

# %%
# The problem
# -----------
# A load may stand at any of three places on a bridge. With the compliance :math:`c_i` under each,
# and the filtered density :math:`\tilde\rho`, we solve
#
# .. math::
#
#    \min_\rho \max(c_1, c_2, c_3) \quad \text{subject to} \quad
#    0 \le \rho \le 1, \quad \text{a mean of 0.35}, \quad \rho(x, y) = \rho(3 - x, y).
#
# The loads are not symmetric, and neither are the triangles of the mesh. The bridge is to be.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import helmholtz_filter, plane_stress, simp
from firedrake_vmpt.phasefield import plot_phases

parser = argparse.ArgumentParser(description="A symmetric bridge under the worst of three loads.")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
parser.add_argument("--output", type=Path, default=Path("output/worst_load"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# Three functionals on one tape
# -----------------------------
# One replay gives all three, and their solves share one factorisation.

n, radius = (10, 0.2) if args.quick else (40, 0.08)
mesh = RectangleMesh(3 * n, n, 3, 1)
rho = Function(FunctionSpace(mesh, "CG", 1), name="density").assign(0.35)
V = VectorFunctionSpace(mesh, "CG", 1)
v, x = TestFunction(V), SpatialCoordinate(mesh)

continue_annotation()
control, filtered, compliances = Control(rho), helmholtz_filter(rho, radius), []
a = inner(plane_stress(TrialFunction(V), simp(filtered, void=1e-6)), grad(v)) * dx(degree=2)
for place, force in ((0.6, 1.8), (1.5, 1.0), (2.0, 1.15)):
    u, load = (
        Function(V),
        Constant(force) * conditional(lt(abs(x[0] - Constant(place)), 0.1), -5, 0),
    )
    solve(a == load * v[1] * ds(3), u, DirichletBC(V, 0, (1, 2)))
    compliances.append(ReducedFunctional(assemble(load * u[1] * ds(3)), control))
pause_annotation()

# %%
# The optimisation
# ----------------
# The result has each compliance, and its weight: how much that load shapes the design.

constraints = [vmpt.Mean(0.35), vmpt.Symmetric(lambda x: as_vector([3 - x[0], x[1]]))]
keywords = {"bounds": (0, 1), "constraints": constraints, "options": {"rtol": 1e-2}}
design, result = minimize(vmpt.Maximum(compliances), method="VMPT", full_output=True, **keywords)
PETSc.Sys.Print("The compliances are", result.values, "with the weights", result.weights)

# %%
# The result
# ----------
# The loads with a weight above 0 are all equally bad.

plot_phases(result.value(filtered), args.output / "design.png", colour_bar=("density", 0, 1))
VTKFile(args.output / "design.pvd").write(design)

# sphinx_gallery_thumbnail_path = "pictures/worst_load.png"
