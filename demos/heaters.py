"""
Where to put the heaters
========================

A sparse control: an L¹ term switches the heating off wherever it is not worth its cost.

.. image:: /pictures/heaters.png
   :alt: The result
"""

# %%
# The problem
# -----------
# A plate with cold edges should have the temperature 1 in two rooms, :math:`\omega`. The heating
# :math:`f` lies within ±150, and the temperature solves :math:`-\Delta u = f`. We minimise
#
# .. math::
#
#    j(f) = \frac12 \int_\omega (u - 1)^2 \,dx + \frac\alpha2 \int_\Omega f^2 \,dx
#    + \beta \int_\Omega |f| \,dx.
#
# The last term has a kink at 0. It is not smoothed, so the heating is exactly 0 on most of the
# plate, and what is left shows where heaters belong.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import plot_phases

parser = argparse.ArgumentParser(description="Sparse heater placement by an L1 term.")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
parser.add_argument("--output", type=Path, default=Path("output/heaters"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# Recording the smooth part
# -------------------------
# The tape has all but the last term.

ALPHA, BETA, POWER = 2e-7, 1e-4, 150

n = 20 if args.quick else 96
mesh = UnitSquareMesh(n, n)
V = FunctionSpace(mesh, "CG", 1)
f, u, v = Function(V, name="heating"), Function(V, name="temperature"), TestFunction(V)
x, y = SpatialCoordinate(mesh)
hall = And(lt(abs(x - 0.3), 0.12), lt(abs(y - 0.5), 0.3))
study = lt((x - 0.72) ** 2 + (y - 0.65) ** 2, 0.14**2)
rooms = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(Or(hall, study), 1, 0))

continue_annotation()
walls = DirichletBC(V, 0, "on_boundary")
solve(inner(grad(TrialFunction(V)), grad(v)) * dx == f * v * dx, u, walls)
rf = ReducedFunctional(assemble((rooms * (u - 1) ** 2 + ALPHA * f**2) / 2 * dx), Control(f))
pause_annotation()

# %%
# The optimisation
# ----------------
# ``result.objective`` includes the term that ``nonsmooth`` adds.

heating, result = minimize(
    rf, method="VMPT", bounds=(-POWER, POWER), nonsmooth=vmpt.L1(BETA), full_output=True
)
fraction_off = mesh.comm.allreduce((heating.dat.data_ro == 0).sum()) / V.dim()
PETSc.Sys.Print(f"The heating is off at {fraction_off:.0%} of the nodes.")

# %%
# The result
# ----------
# The heaters, in red, line the walls that face the cold. The rooms are grey.

on = min_value(max_value(heating, 0) / (0.3 * POWER), 1)
fractions = as_vector([on, rooms * (1 - on), (1 - rooms) * (1 - on)])
colours = ["#b5485d", "0.85", "white"]
plot_phases(
    fractions, args.output / "design.png", colours=colours, labels=["heater", "room", "outside"]
)
VTKFile(args.output / "design.pvd").write(heating, result.value(u))

# sphinx_gallery_thumbnail_path = "pictures/heaters.png"
