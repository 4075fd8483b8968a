"""
A farm of heaters
=================

Place a dozen heaters so that they warm a bed of plants, but keep their distance from each other.
The controls are numbers, and there is one constraint for each pair of heaters.

.. image:: /pictures/farm.png
   :alt: The result
"""

# %%
# The problem
# -----------
# The floor of a greenhouse is the unit square :math:`\Omega`, and its walls are cold. A heater at
# the point :math:`p_i` gives off heat in a small Gaussian around it, so the temperature solves
#
# .. math::
#
#    -\Delta u + 30 \, u = \sum_i 100 \, e^{-|x - p_i|^2 / r^2}, \qquad
#    u = 0 \text{ on } \partial\Omega.
#
# The plants stand in a slanted bed, where the weight :math:`w` is near 1. We want the temperature 1
# there. Left alone, the heaters would crowd together in the bed, but they must be :math:`d` apart:
#
# .. math::
#
#    \min_p \; \int_\Omega w \, (u - 1)^2 \,dx \quad \text{subject to} \quad
#    |p_i - p_k|^2 \ge d^2 \text{ for all } i < k.
#
# A farm of wind or tidal turbines has the same form, with a flow in place of the temperature.

import argparse
from itertools import combinations
from pathlib import Path

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from matplotlib.patches import Circle, Ellipse

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import plot_phases

parser = argparse.ArgumentParser(description="Heaters that must keep their distance.")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh and 8 heaters")
parser.add_argument("--output", type=Path, default=Path("output/farm"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# The heaters start on a grid. Each coordinate is an ``AdjFloat``: a number whose arithmetic
# pyadjoint records.

RADIUS, DISTANCE = 0.06, 0.14

n, rows = (24, 2) if args.quick else (64, 3)
mesh = UnitSquareMesh(n, n)
V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
x, y = SpatialCoordinate(mesh)
bed = exp(-(((x + y - 1) / 0.5) ** 2 + ((x - y) / 0.2) ** 2))
grid = [(a, b) for a in np.linspace(0.15, 0.85, 4) for b in np.linspace(0.25, 0.8, rows)]
heaters = [(AdjFloat(a), AdjFloat(b)) for a, b in grid]

# %%
# Recording j
# -----------
# A form cannot contain an ``AdjFloat``, so each is assigned to a ``Function`` in the Real space.
# Adding one heater at a time lets all of them use the same kernel.

continue_annotation()
controls = [Control(number) for heater in heaters for number in heater]
source = Function(V)
for heater in heaters:
    a, b = (Function(R).assign(number) for number in heater)
    bump = 100 * exp(-((x - a) ** 2 + (y - b) ** 2) / RADIUS**2)
    source = Function(V).interpolate(source + bump)
u, p, v = Function(V, name="temperature"), TrialFunction(V), TestFunction(V)
operator = (inner(grad(p), grad(v)) + 30 * p * v) * dx
solve(operator == source * v * dx, u, DirichletBC(V, 0, "on_boundary"))
rf = ReducedFunctional(assemble(bed * (u - 1) ** 2 * dx(degree=4)), controls)

# %%
# The spacing
# -----------
# Each pair gets a ``Limit`` on its squared distance, which is smooth where the distance itself is
# not. Twelve heaters have 66 pairs, and fifty would have 1,225. Most pairs are far apart, and VMPT
# differentiates only those that are near their limit.

spacing = []
for (a, b), (c, d) in combinations(heaters, 2):
    squared = ReducedFunctional((a - c) ** 2 + (b - d) ** 2, controls)
    spacing.append(vmpt.Limit(squared, at_least=DISTANCE**2))
pause_annotation()

places, result = minimize(
    rf, method="VMPT", bounds=(0.1, 0.9), constraints=spacing, full_output=True
)

# %%
# The result
# ----------
# The circles have the diameter :math:`d`, so those of two heaters touch where their constraint is
# active. Only those constraints have a multiplier. Like all packings, this one is one of many local
# optima, and another start gives another.

PETSc.Sys.Print(f"{np.count_nonzero(result.multipliers)} of {len(spacing)} pairs touch.")
temperature = result.value(u)
VTKFile(args.output / "design.pvd").write(temperature)
figure = plot_phases(temperature, colours=["#e08a3c", "white"], colour_bar=("temperature", 0, 1))
if figure is not None:
    axes = figure.axes[0]
    axes.add_patch(Ellipse((0.5, 0.5), 0.5 * 2**0.5, 0.2 * 2**0.5, angle=45, fill=False, ls=":"))
    for centre in np.reshape(np.array(places, float), (-1, 2)):
        axes.add_patch(Circle(centre, DISTANCE / 2, fill=False))
    axes.set_title("Heaters (circles) and the bed (dotted)")
    figure.savefig(args.output / "design.png")

# sphinx_gallery_thumbnail_path = "pictures/farm.png"
