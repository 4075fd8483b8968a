"""
The cantilever
==============

The stiffest beam that fills half of its box, found with a phase field, a mass constraint and a
metric that suits the problem.

.. image:: /pictures/cantilever.png
   :alt: The result
"""

# %%
# The problem
# -----------
# The beam is clamped on the left of the box :math:`\Omega = (-1, 1) \times (0, 1)`, and a load
# :math:`g` hangs from its lower right corner. The phase field :math:`\varphi` is 1 in the material
# and -1 in the void. We minimise the compliance, which is the work of the load on the displacement
# :math:`u`, plus :math:`\gamma` times the Ginzburg-Landau energy:
#
# .. math::
#
#    j(\varphi) &= \int_{\partial\Omega} g \cdot u \,ds + \gamma E_\varepsilon(\varphi), \\
#    E_\varepsilon(\varphi) &= \int_\Omega \frac\varepsilon2 |\nabla\varphi|^2
#    + \frac{1 - \varphi^2}{2\varepsilon} \,dx,
#
# subject to :math:`-1 \le \varphi \le 1` and :math:`\int_\Omega \varphi \,dx = 0`. The energy
# stands for the perimeter. Its second term drives :math:`\varphi` to the bounds, and its first
# spreads the change between them over a width of about :math:`\pi\varepsilon`.
#
# Blank and Rupprecht do not state their set-up in full, so this one is a reconstruction.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import stress
from firedrake_vmpt.phasefield import ginzburg_landau, interpolate_materials, plot_phases

parser = argparse.ArgumentParser(
    description="The cantilever: the stiffest beam that fills half of its box."
)
parser.add_argument("--n", type=int, default=64, help="cells per unit of length")
parser.add_argument(
    "--metric", choices=["lbfgs", "h1", "l2", "second-order", "auto"], default="lbfgs"
)
parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
parser.add_argument("--output", type=Path, default=Path("output/cantilever"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.
n = 16 if args.quick else args.n
if n < 4:
    parser.error("--n must be at least 4, or no cell edge carries the load")

# %%
# The phase field starts at 0, an even mixture that has the right mass. The load acts on the last
# eighth of the lower edge, which is boundary 3 of the mesh. The wall is boundary 1.

EPS, GAMMA = 0.04, 0.5

mesh = RectangleMesh(2 * n, n, 1, 1, originX=-1)
x, _ = SpatialCoordinate(mesh)
phi = Function(FunctionSpace(mesh, "CG", 1), name="phi")
V = VectorFunctionSpace(mesh, "CG", 1)
u, v = Function(V, name="displacement"), TestFunction(V)
load = as_vector([0, conditional(gt(x, 0.75), -250.0, 0.0)])

# %%
# Recording j
# -----------
# The displacement vanishes at the wall, and solves the equation of linear elasticity,
#
# .. math::
#
#    \int_\Omega \sigma(u) : \nabla v \,dx &= \int_{\partial\Omega} g \cdot v \,ds
#    \quad \text{for all } v, \\
#    \sigma(u) &= \mu (\nabla u + \nabla u^T) + \lambda \, (\nabla \cdot u) \, I.
#
# The void is a very soft material, so that the equation holds on the whole box. Both Lamé constants
# are :math:`10 + 4990 \, ((1 + \varphi)/2)^2`. Because of the square, a mixture gives little
# stiffness for its mass. We record all this once, as for any other of pyadjoint's optimisers.

continue_annotation()
lame = interpolate_materials(phi, [5000, 10])
a = inner(stress(TrialFunction(V), lame, lame), grad(v)) * dx
solve(a == dot(load, v) * ds(3), u, DirichletBC(V, 0, 1))
compliance = assemble(dot(load, u) * ds(3))
energy = assemble(ginzburg_landau(phi, EPS) * dx)
rf = ReducedFunctional(compliance + GAMMA * energy, Control(phi))
pause_annotation()

# %%
# Choosing the metric
# -------------------
# Each iteration finds its direction :math:`d` by minimising
# :math:`\frac12 m(d, d) + \langle j'(\varphi), d \rangle`, with :math:`\varphi + d` feasible. The
# metric :math:`m` should model the highest derivatives in :math:`j`. Here those are in the energy,
# which suggests
#
# .. math::
#
#    m(p, y) = \gamma\varepsilon \int_\Omega \nabla p \cdot \nabla y \,dx.
#
# That is ``H1``, and ``LBFGS`` learns the rest of the curvature on top of it. To see what the
# choice is worth, try ``--metric l2`` with ``--n 16`` and ``--n 32``: its iterations grow with the
# mesh.

metrics = {
    "lbfgs": vmpt.LBFGS(vmpt.H1(GAMMA * EPS)),
    "h1": vmpt.H1(GAMMA * EPS),
    "l2": vmpt.L2(),
    "second-order": vmpt.SecondOrder(vmpt.H1(GAMMA * EPS)),
    "auto": None,
}

# %%
# Minimising
# ----------
# ``Mean`` is the mass constraint. Like the bounds, it holds at every iterate.

design, result = minimize(
    rf,
    method="VMPT",
    bounds=(-1, 1),
    constraints=vmpt.Mean(0.0),
    metric=metrics[args.metric],
    tol=1e-5,
    options={"maxiter": 200_000},
    full_output=True,
)

# %%
# The result
# ----------
# The optimiser leaves ``u``, ``compliance`` and ``energy`` as they were recorded. ``result.value``
# gives each of them at the optimum.

plot_phases(design, args.output / "design.png", labels=["material", "void"])
result.plot(args.output / "convergence.png")
VTKFile(args.output / "design.pvd").write(design, result.value(u))
PETSc.Sys.Print(
    f"Compliance {result.value(compliance):.6f}, interface energy {result.value(energy):.6f}. "
    f"The pictures are in {args.output}."
)

# sphinx_gallery_thumbnail_path = "pictures/cantilever.png"
