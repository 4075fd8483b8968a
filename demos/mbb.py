"""
The MBB beam
============

A black and white design from a filter and a projection, with a nonlinear limit on its volume.

.. image:: /pictures/mbb.png
   :alt: The result
"""

# %%
# The problem
# -----------
# This is half of a beam on two supports that is loaded in the middle, as in Andreassen et al.
# (2011): 60 × 20 units, half of them material. The control :math:`\rho` lies between 0 and 1. It is
# filtered with the radius :math:`R`, and then projected by a smoothed step of the steepness
# :math:`\beta`:
#
# .. math::
#
#    -\frac{R^2}{12} \Delta\tilde\rho + \tilde\rho = \rho, \qquad
#    \bar\rho = \frac12 + \frac{\tanh(\beta (\tilde\rho - 1/2))}{2 \tanh(\beta/2)}.
#
# The projected density :math:`\bar\rho` is the design. With the load :math:`g` and the displacement
# :math:`u`, we solve
#
# .. math::
#
#    \min_\rho \int_{\partial\Omega} g \cdot u \,ds \quad \text{subject to} \quad
#    \frac1{|\Omega|} \int_\Omega \bar\rho \,dx \le \frac12.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import heaviside, helmholtz_filter, plane_stress, simp
from firedrake_vmpt.phasefield import plot_phases

parser = argparse.ArgumentParser(
    description="The MBB beam, with a limit on the volume of the projected density."
)
parser.add_argument("--quick", action="store_true", help="use 60 × 20 cells and two stages")
parser.add_argument("--output", type=Path, default=Path("output/mbb"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# The beam
# --------
# The plate is in plane stress, and its stiffness follows the SIMP law with the power 3. The left
# edge is the line of symmetry, so it cannot move sideways. The load presses on the top left corner,
# and the support is a stiff spring under the bottom right one. Both are spread over one unit, so
# that they suit any mesh.


def make_mesh(cells):
    return RectangleMesh(3 * cells, cells, 60, 20, quadrilateral=True)


def compliance(density, mesh):
    x, _ = SpatialCoordinate(mesh)
    V = VectorFunctionSpace(mesh, "CG", 1)
    u, p, v = Function(V), TrialFunction(V), TestFunction(V)
    a = inner(plane_stress(p, simp(density)), grad(v)) * dx(degree=2)
    a += conditional(gt(x, 59), 1e3, 0) * p[1] * v[1] * ds(3)
    load = conditional(lt(x, 1), -1, 0)
    solve(a == load * v[1] * ds(4), u, DirichletBC(V.sub(0), 0, 1))
    return assemble(load * u[1] * ds(4))


# %%
# A nonlinear limit
# -----------------
# The volume of :math:`\bar\rho` is not affine in :math:`\rho`, so ``Mean`` cannot express it. We
# record it as a second ``ReducedFunctional`` of the same control, and put that in a ``Limit``.

RADIUS, LIMIT = 2.4, 0.5


def build(mesh, start, beta):
    rho = Function(FunctionSpace(mesh, "DG", 0), name="density").interpolate(start)
    projected = heaviside(helmholtz_filter(rho, RADIUS), Constant(beta))
    control = Control(rho)
    rf = ReducedFunctional(compliance(projected, mesh), control)
    volume = ReducedFunctional(assemble(projected * dx(degree=2)) / 1200, control)
    return MinimizationProblem(rf, (0, 1), vmpt.Limit(volume, at_most=LIMIT))


# %%
# The stages
# ----------
# A steep step has almost no slope away from its threshold, which would freeze the first layout that
# forms. So :math:`\beta` starts small, and doubles from stage to stage. Iterates may miss a
# nonlinear limit on the way, and ``constraint_rtol`` says how closely the last must meet it.

START, OPTIONS = 0.5, {"rtol": 3e-3, "constraint_rtol": 1e-4}

cells, betas = (20, (2, 4)) if args.quick else (40, (1, 2, 4, 8, 16))
mesh, stages = make_mesh(cells), [vmpt.Stage(beta=beta) for beta in betas]
result = vmpt.continuation(build, mesh, stages, start=START, options=OPTIONS)

# %%
# The result
# ----------
# The result holds the control :math:`\rho`. We filter and project it once more, to draw the design.

filtered = helmholtz_filter(result.control, RADIUS)
projected = heaviside(filtered, Constant(betas[-1]))
plot_phases(projected, args.output / "design.png", colour_bar=("density", 0, 1))
VTKFile(args.output / "design.pvd").write(result.control, filtered)

# sphinx_gallery_thumbnail_path = "pictures/mbb.png"
