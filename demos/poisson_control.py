"""
Poisson control with bounds
===========================

The first example: choose a bounded heat source, so that the temperature comes close to a goal.
It shows the three steps of every run: record j, call ``minimize``, and read the result.

.. image:: /pictures/poisson_control.png
   :alt: The result
"""

# %%
# The problem
# -----------
# The control is the source :math:`f` on the unit square :math:`\Omega`. The state is the
# temperature :math:`u`, which solves :math:`-\Delta u = f` with :math:`u = 0` on the boundary.
# We look for
#
# .. math::
#
#    \min_{0 \le f \le 0.8} \; j(f) = \frac12 \int_\Omega (u - u_\text{goal})^2 \,dx
#    + \frac\alpha2 \int_\Omega f^2 \,dx,
#
# with :math:`\alpha = 10^{-4}`. Any import from ``firedrake_vmpt`` makes the method known to
# pyadjoint.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

from firedrake_vmpt.phasefield import plot_phases

parser = argparse.ArgumentParser(description="Poisson control with bounds: the first example.")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
parser.add_argument("--output", type=Path, default=Path("output/poisson_control"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# Source and temperature are both piecewise linear. The goal is
# :math:`u_\text{goal} = \sin(\pi x) \sin(\pi y) / (2\pi^2)`, which a wave of height 1 in :math:`f`
# would meet exactly.

n = 16 if args.quick else 128
V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
f, u, v = Function(V, name="source"), Function(V, name="temperature"), TestFunction(V)
x, y = SpatialCoordinate(V.mesh())
goal = sin(pi * x) * sin(pi * y) / (2 * pi**2)

# %%
# Recording j
# -----------
# While annotation is on, pyadjoint writes each solve and each assembly on its tape. We solve the
# weak form
#
# .. math::
#
#    \int_\Omega \nabla u \cdot \nabla v \,dx = \int_\Omega f v \,dx \quad \text{for all } v
#
# once, for :math:`f = 0`, which is also where the optimiser starts. From the tape, the
# ``ReducedFunctional`` can then give :math:`j` and :math:`j'` for any other source.

continue_annotation()
solve((inner(grad(u), grad(v)) - f * v) * dx == 0, u, DirichletBC(V, 0, "on_boundary"))
j = assemble(((u - goal) ** 2 + 1e-4 * f**2) / 2 * dx(degree=4))
rf = ReducedFunctional(j, Control(f))
pause_annotation()

# %%
# Minimising
# ----------
# Every iterate keeps to the bounds. We name no metric, so VMPT fits one to :math:`j`.
# ``full_output`` adds a ``Result``, with the history and the reason for stopping.

source, result = minimize(rf, method="VMPT", bounds=(0, 0.8), full_output=True)

# %%
# The result
# ----------
# Without the upper bound, the best source would be a wave of height 0.96. With it, the wave has a
# flat top. ``result.value(u)`` is the temperature at the optimum.

colours = ["#b5485d", "white"]
plot_phases(source, args.output / "design.png", colours=colours, colour_bar=("source f", 0, 0.8))
VTKFile(args.output / "design.pvd").write(source, result.value(u))

# sphinx_gallery_thumbnail_path = "pictures/poisson_control.png"
