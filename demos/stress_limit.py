"""
A stress limit in every cell
============================

The lightest L-bracket whose stress nowhere exceeds a limit, without a norm to tune.

.. image:: /pictures/stress_limit.png
   :alt: The result
"""

# %%
# The problem
# -----------
# The bracket hangs from its top edge, and carries a load at the tip of its arm. The design
# :math:`\bar\rho` is the filtered and projected control, and :math:`\sigma_\text{vM}` is the von
# Mises stress that solid material would have. We solve
#
# .. math::
#
#    \min_\rho \frac1A \int_\Omega \bar\rho \,dx \quad \text{subject to} \quad
#    \sqrt{\bar\rho} \, \sigma_\text{vM} \le 4.5 \text{ in every cell}.
#
# The factor :math:`\sqrt{\bar\rho}` relaxes the stress, so that void carries none. There are
# thousands of limits, and together they cost one adjoint solve in each iteration.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import heaviside, helmholtz_filter, plane_stress, simp
from firedrake_vmpt.phasefield import plot_phases

parser = argparse.ArgumentParser(description="An L-bracket with a stress limit in every cell.")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh and one stage")
parser.add_argument("--output", type=Path, default=Path("output/stress_limit"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# The mesh
# --------
# We cut the L out of a square, a little wider than its arms. The extra strip will be fixed as void,
# or else the filter would make material cling to the inner edges.

ARM, PADDING, RADIUS, LIMIT = 0.4, 0.05, 0.05, 4.5

cells = 40 if args.quick else 80
square = UnitSquareMesh(cells, cells, quadrilateral=True)
inside = conditional(lt(min_value(*SpatialCoordinate(square)), ARM + PADDING), 1, 0)
square.mark_entities(Function(FunctionSpace(square, "DG", 0)).interpolate(inside), 9)
mesh = Submesh(square, 2, 9)

# %%
# One stage
# ---------
# ``Pointwise`` limits a ``Function`` at its nodes, so we interpolate the stress into one with a
# value for each cell. The first small number keeps the void from carrying the load, and the
# second keeps the derivative finite.


def build(mesh, start, beta):
    rho = Function(FunctionSpace(mesh, "DG", 0), name="density").interpolate(start)
    control, density = Control(rho), heaviside(helmholtz_filter(rho, RADIUS), Constant(beta))
    V, dA = VectorFunctionSpace(mesh, "CG", 1), dx(degree=2)
    u, v = Function(V), TestFunction(V)
    a = inner(plane_stress(TrialFunction(V), simp(density, void=1e-6)), grad(v)) * dA
    x, y = SpatialCoordinate(mesh)
    load = conditional(lt(abs(y - 0.3), 0.05), -1, 0)
    solve(a == load * v[1] * ds(2), u, DirichletBC(V, 0, 4))

    s = plane_stress(u)
    squared = s[0, 0] ** 2 + s[1, 1] ** 2 - s[0, 0] * s[1, 1] + 3 * s[0, 1] ** 2
    stress = Function(rho.function_space(), name="stress")
    stress.interpolate(sqrt((max_value(density, 0) + 1e-8) * squared + 1e-6))
    volume = ReducedFunctional(assemble(density * dA) / (ARM * (2 - ARM)), control)
    limits = [vmpt.Pointwise(stress, at_most=LIMIT), vmpt.Fixed(0, gt(min_value(x, y), ARM))]
    return MinimizationProblem(volume, (0, 1), limits)


# %%
# The stages
# ----------
# A gentle projection finds the layout, and a steeper one makes it black and white. Half a percent
# is as exact as a stress limit needs to be.

OPTIONS = {"rtol": 1e-2, "pointwise_rtol": 5e-3}

betas = (6,) if args.quick else (4, 12)
stages = [vmpt.Stage(beta=beta) for beta in betas]
result = vmpt.continuation(build, mesh, stages, start=0.8, options=OPTIONS)

# %%
# The result
# ----------
# The design rounds the inner corner off. Orange marks the cells within 10% of the limit, and
# ``result.multipliers[0]`` is a ``Function`` that shows where the limit costs material.

stress, density = result.value("stress"), heaviside(result.value("filtered"), betas[-1])
with stress.dat.vec_ro as vector:
    peak = vector.max()[1]
PETSc.Sys.Print(f"The peak stress is {peak / LIMIT:.4f} times the limit.")

is_tight = conditional(gt(stress, 0.9 * LIMIT), 1, 0)
fractions = as_vector([density * (1 - is_tight), density * is_tight, 1 - density])
plot_phases(
    fractions, args.output / "design.png", labels=["material", "within 10% of the limit", "void"]
)
VTKFile(args.output / "design.pvd").write(result.control, stress, result.multipliers[0])

# sphinx_gallery_thumbnail_path = "pictures/stress_limit.png"
