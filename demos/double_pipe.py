"""
The double pipe
===============

The channels of least dissipation, after Borrvall and Petersson (2003). The volume is limited by one
of Firedrake's own constraints.

.. image:: /pictures/double_pipe.png
   :alt: The result
"""

# %%
# The problem
# -----------
# Fluid enters the box :math:`\Omega = (0, 1.5) \times (0, 1)` through two inlets on the left, and
# leaves through two outlets on the right. The control :math:`\rho` is 1 in the fluid and 0 in the
# solid. We minimise the dissipated power
#
# .. math::
#
#    j(\rho) = \frac12 \int_\Omega \alpha(\rho) |u|^2 + |\nabla u|^2 \,dx,
#    \qquad 0 \le \rho \le 1, \qquad \int_\Omega \left(\tfrac13 - \rho\right) dx \ge 0,
#
# where the velocity :math:`u` solves the Stokes equations with the friction :math:`\alpha`,
#
# .. math::
#
#    \alpha(\rho) \, u - \Delta u + \nabla p = 0, \qquad \nabla \cdot u = 0.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import plot_phases

parser = argparse.ArgumentParser(
    description="The double pipe of Borrvall and Petersson (2003), with one of Firedrake's own "
    "constraints."
)
parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
parser.add_argument("--output", type=Path, default=Path("output/double_pipe"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# One stage
# ---------
# The friction falls from :math:`\alpha_0 = 2.5 \cdot 10^4` in the solid to
# :math:`\alpha_1 = 2.5 \cdot 10^{-4}` in the fluid, along the curve
#
# .. math::
#
#    \alpha(\rho) = \alpha_0 + (\alpha_1 - \alpha_0) \, \rho \, \frac{1 + q}{\rho + q}.
#
# Each opening has a parabolic jet of width 1/6. The tiny term in :math:`p r` fixes the constant in
# the pressure.
#
# The limit on the volume is a ``UFLInequalityConstraint``, as for pyadjoint's other optimisers. It
# is affine, so it holds at every iterate. No metric is given, so VMPT fits one.

LENGTH, FLUID = 1.5, 1 / 3


def build(mesh, start, q):
    rho = Function(FunctionSpace(mesh, "CG", 1), name="fluid").interpolate(start)
    control, q = Control(rho), Constant(q)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, (u, p), (v, r) = Function(W), TrialFunctions(W), TestFunctions(W)
    from_centre = abs(SpatialCoordinate(mesh)[1] - 0.5)
    jets = as_vector([max_value(1 - (12 * (from_centre - 0.25)) ** 2, 0), 0])

    alpha = 2.5e4 + (2.5e-4 - 2.5e4) * rho * (1 + q) / (rho + q)
    a = alpha * inner(u, v) + inner(grad(u), grad(v)) - p * div(v) - r * div(u) - 1e-9 * p * r
    solve(
        a * dx(degree=4) == Constant(0) * r * dx(degree=4),
        w,
        DirichletBC(W.sub(0), jets, "on_boundary"),
    )
    u, _ = split(w)
    power = assemble((alpha * inner(u, u) + inner(grad(u), grad(u))) / 2 * dx(degree=4))

    volume = UFLInequalityConstraint((FLUID - rho) * dx, control)
    return MinimizationProblem(ReducedFunctional(power, control), (0, 1), volume)


# %%
# The stages
# ----------
# With :math:`q = 0.01` the problem is nearly convex, which helps to avoid poor local optima, but
# grey values of :math:`\rho` let fluid through cheaply. The second stage drives them out with
# :math:`q = 0.1`, on a finer mesh.

n = 12 if args.quick else 24
mesh = RectangleMesh(3 * n // 2, n, LENGTH, 1, diagonal="crossed")
stages = [vmpt.Stage(q=0.01), vmpt.Stage(q=0.1, refine=0 if args.quick else 1)]
result = vmpt.continuation(build, mesh, stages, start=FLUID, options={"rtol": 1e-4})

# %%
# The result
# ----------
# One wide pipe dissipates less than two narrow ones. In a box this long that is worth the detour,
# so the two pipes join.

colours = ["white", "#1f2a44"]
plot_phases(
    2 * result.control - 1, args.output / "design.png", colours=colours, labels=["fluid", "solid"]
)
VTKFile(args.output / "design.pvd").write(result.control)

# sphinx_gallery_thumbnail_path = "pictures/double_pipe.png"
