"""
The body of least drag
======================

A shape in Stokes flow, on adaptive meshes that follow its outline.

.. image:: /pictures/drag.png
   :alt: The result
"""

# %%
# The problem
# -----------
# The fluid (:math:`\varphi = 1`) moves with the velocity :math:`u = (1, 0)` on the boundary of the
# unit square. The body (:math:`\varphi = -1`) takes an eighth of the area, so the mean of
# :math:`\varphi` is 0.75. We minimise the dissipated power plus :math:`\gamma` times the interface
# energy,
#
# .. math::
#
#    j(\varphi) = \frac12 \int_\Omega |\nabla u|^2 + \alpha_\varepsilon(\varphi) |u|^2 \,dx
#    + \gamma \int_\Omega
#    \frac\varepsilon2 |\nabla\varphi|^2 + \frac{1 - \varphi^2}{2\varepsilon} \,dx.
#
# The friction :math:`\alpha_\varepsilon`, :math:`\gamma` and the stages are this project's own.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import ginzburg_landau, plot_phases

parser = argparse.ArgumentParser(
    description="The body of least drag in Stokes flow, on meshes that follow its outline."
)
parser.add_argument("--quick", action="store_true", help="stop after one refinement")
parser.add_argument("--output", type=Path, default=Path("output/drag"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# The flow
# --------
# The equations hold on the whole square, and a Brinkman term stops the flow in the body:
#
# .. math::
#
#    \alpha_\varepsilon(\varphi) \, u - \Delta u + \nabla p = 0, \qquad \nabla \cdot u = 0, \qquad
#    \alpha_\varepsilon(\varphi) = \frac{50}\varepsilon \, \frac{1 - \varphi}2.
#
# So the body lets less through as its interface gets thinner. We use Taylor-Hood elements. The tiny
# term in :math:`p q` fixes the constant in the pressure.


def power(phi, eps):
    """Solve for the flow around φ, and return the power that it dissipates."""
    mesh = phi.function_space().mesh()
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, (u, p), (v, q) = Function(W), TrialFunctions(W), TestFunctions(W)
    alpha = 50 / Constant(eps) * (1 - phi) / 2
    a = alpha * inner(u, v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u) - 1e-9 * p * q
    stream = DirichletBC(W.sub(0), as_vector([1, 0]), "on_boundary")
    solve(a * dx == Constant(0) * q * dx, w, stream)
    u, _ = split(w)
    return assemble((inner(grad(u), grad(u)) + alpha * inner(u, u)) / 2 * dx)


# %%
# One stage
# ---------
# ``continuation`` calls ``build`` for each stage and each new mesh. The metric weighs the gradient
# by :math:`\gamma\varepsilon` and the value by :math:`\gamma/\varepsilon`, as the energy does.

GAMMA, MEAN = 0.5, 0.75


def build(mesh, start, eps):
    phi = Function(FunctionSpace(mesh, "CG", 1), name="phi").interpolate(start)
    j = power(phi, eps) + GAMMA * assemble(ginzburg_landau(phi, Constant(eps)) * dx)
    problem = MinimizationProblem(ReducedFunctional(j, Control(phi)), (-1, 1), vmpt.Mean(MEAN))
    return vmpt.VMPTSolver(problem, metric=vmpt.LBFGS(vmpt.H1(GAMMA * eps, l2=GAMMA / eps)))


# %%
# The start
# ---------
# A constant :math:`\varphi` is stationary, with :math:`u = (1, 0)` everywhere, so the optimiser
# would stay there. We start from a disc of the right area. At the signed distance :math:`d` from
# its edge, it has the profile of least energy, :math:`\varphi = \sin(d/\varepsilon)` for
# :math:`|d| \le \pi\varepsilon/2`.


def disc(mesh, eps):
    radius = sqrt((1 - MEAN) / 2 / pi)
    distance = sqrt(sum((x - 0.5) ** 2 for x in SpatialCoordinate(mesh))) - radius
    profile = sin(max_value(min_value(distance / Constant(eps), pi / 2), -pi / 2))
    return Function(FunctionSpace(mesh, "CG", 1)).interpolate(profile)


# %%
# Following the outline
# ---------------------
# Each stage halves :math:`\varepsilon`. With ``adapt``, it halves :math:`h` only at the interface,
# and makes a new mesh when the interface leaves the fine zone.

levels = range(2 if args.quick else 5)
stages = [vmpt.Stage(refine=k, adapt=True, eps=0.04 / 2**k) for k in levels]
mesh = UnitSquareMesh(16, 16, diagonal="crossed")
result = vmpt.continuation(build, mesh, stages, start=disc(mesh, 0.04), options={"tol": 1e-3})

# %%
# The result
# ----------
# Like the known optimum, the body is pointed at both ends. We compare it with a disc on the last
# mesh.

phi, eps = result.control, stages[-1].parameters["eps"]
ours, discs = power(phi, eps), power(disc(phi.function_space().mesh(), eps), eps)
PETSc.Sys.Print(f"The body dissipates {ours:.4f}, and a disc of the same area {discs:.4f}.")
colours = ["white", "#1f2a44"]
plot_phases(
    phi, args.output / "design.png", colours=colours, labels=["fluid", "body"], show_mesh=True
)
VTKFile(args.output / "design.pvd").write(phi)

# sphinx_gallery_thumbnail_path = "pictures/drag.png"
