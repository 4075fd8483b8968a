"""
The L-bracket
=============

The lightest bracket whose stress stays below a limit: a nonlinear constraint on the state.

.. image:: /pictures/l_bracket.png
   :alt: The result
"""

# %%
# The problem
# -----------
# The bracket hangs from its top edge, and carries a load at the tip of its arm. As for the MBB
# beam, the control :math:`\rho` lies between 0 and 1, and the design is its filtered and projected
# form :math:`\bar\rho`. The von Mises stress :math:`\sigma_\text{vM}` should be limited at every
# point. We aggregate all those limits into one :math:`p`-norm, with :math:`p = 12`:
#
# .. math::
#
#    \min_\rho \frac1A \int_\Omega \bar\rho \,dx \quad \text{subject to} \quad
#    \left( \frac1A \int_\Omega \left(\sqrt{\bar\rho} \, \sigma_\text{vM}\right)^p dx \right)^{1/p}
#    \le 2.9.
#
# Here :math:`A` is the area of the L. The factor :math:`\sqrt{\bar\rho}` relaxes the stress, so
# that void carries none. The load, the limit and the filter are this project's own.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import heaviside, helmholtz_filter, plane_stress, simp
from firedrake_vmpt.phasefield import plot_phases

parser = argparse.ArgumentParser(
    description="The lightest L-bracket whose stress stays below a limit."
)
parser.add_argument("--quick", action="store_true", help="use a coarse mesh and one stage")
parser.add_argument("--output", type=Path, default=Path("output/l_bracket"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# The mesh
# --------
# We cut the L out of a square, a little wider than its arms. The extra strip will be fixed as void,
# or else the filter would make material cling to the inner edges.

ARM, PADDING = 0.4, 0.05

cells = 40 if args.quick else 80
square = UnitSquareMesh(cells, cells, quadrilateral=True)
inside = conditional(lt(min_value(*SpatialCoordinate(square)), ARM + PADDING), 1, 0)
square.mark_entities(Function(FunctionSpace(square, "DG", 0)).interpolate(inside), 9)
mesh = Submesh(square, 2, 9)

# %%
# One stage
# ---------
# The displacement comes from the SIMP stiffness. The stress :math:`\sigma` is what solid material
# would have at that strain, and in a thin plate
#
# .. math::
#
#    \sigma_\text{vM}^2 = \sigma_{xx}^2 + \sigma_{yy}^2 - \sigma_{xx} \sigma_{yy} + 3 \sigma_{xy}^2.
#
# The constraint is on the tape of :math:`j`, and so shares its solves and its factors.

RADIUS, POWER, LIMIT = 0.05, 12, 2.9


def physical_density(rho, beta):
    return heaviside(helmholtz_filter(rho, RADIUS), Constant(beta))


def build(mesh, start, beta):
    rho = Function(FunctionSpace(mesh, "DG", 0), name="density").interpolate(start)
    control, density = Control(rho), physical_density(rho, beta)
    V, dA = VectorFunctionSpace(mesh, "CG", 1), dx(degree=2)
    u, v = Function(V), TestFunction(V)
    a = inner(plane_stress(TrialFunction(V), simp(density, void=1e-6)), grad(v)) * dA
    x, y = SpatialCoordinate(mesh)
    load = conditional(lt(abs(y - 0.3), 0.05), -1, 0)
    solve(a == load * v[1] * ds(2), u, DirichletBC(V, 0, 4))

    s, area = plane_stress(u), ARM * (2 - ARM)
    squared = s[0, 0] ** 2 + s[1, 1] ** 2 - s[0, 0] * s[1, 1] + 3 * s[0, 1] ** 2
    aggregate = (assemble((density * squared) ** (POWER // 2) * dA) / area) ** (1 / POWER)
    limit = vmpt.Limit(ReducedFunctional(aggregate, control), at_most=LIMIT)
    volume = ReducedFunctional(assemble(density * dA) / area, control)
    padding = vmpt.Fixed(0, gt(min_value(x, y), ARM))
    return MinimizationProblem(volume, (0, 1), [limit, padding])


# %%
# The stages
# ----------
# We start from a nearly solid bracket. A gentle projection finds the layout, and a steeper one
# makes it black and white.

START, OPTIONS = 0.8, {"rtol": 1e-2, "constraint_rtol": 1e-4}

betas = (6,) if args.quick else (4, 12)
stages = [vmpt.Stage(beta=beta) for beta in betas]
result = vmpt.continuation(build, mesh, stages, start=START, options=OPTIONS)

# %%
# The result
# ----------
# The stress would peak at a square inner corner, so the design rounds that corner off.
# ``result.multipliers[0]`` is the rate at which the volume would fall if the limit were raised.

density = physical_density(result.control, betas[-1])
plot_phases(density, args.output / "design.png", colour_bar=("density", 0, 1))
VTKFile(args.output / "design.pvd").write(result.control)

# sphinx_gallery_thumbnail_path = "pictures/l_bracket.png"
