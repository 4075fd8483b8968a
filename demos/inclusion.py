"""
Finding inclusions
==================

An inverse problem: recover a discontinuous diffusion coefficient from noisy data.

.. image:: /pictures/inclusion.png
   :alt: The result
"""

# %%
# The problem
# -----------
# The coefficient is 3 in two inclusions (:math:`\varphi = 1`) and 0.5 around them
# (:math:`\varphi = -1`). A current is driven through the unit square from left to right, and then
# from bottom to top. Each time, the potential :math:`u_k` is observed with 5% noise. We minimise
#
# .. math::
#
#    j(\varphi) = \frac12 \sum_{k=1}^2 \int_\Omega (u_k - u_k^\text{obs})^2 \,dx + \gamma
#    \int_\Omega \frac\varepsilon2 |\nabla\varphi|^2 + \frac{1 - \varphi^2}{2\varepsilon} \,dx
#
# with :math:`-1 \le \varphi \le 1`. The interface energy makes it costly to fit the noise with
# ragged outlines. The area of the inclusions is unknown, so it has no constraint. The inclusions
# and all constants are this project's own.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import ginzburg_landau, plot_phases

parser = argparse.ArgumentParser(
    description="Finding a discontinuous diffusion coefficient from noisy data."
)
parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
parser.add_argument("--output", type=Path, default=Path("output/inclusion"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# The potentials
# --------------
# With the outer normal :math:`n`, the two experiments are
#
# .. math::
#
#    \int_\Omega (1.75 + 1.25 \varphi) \, \nabla u_k \cdot \nabla v \,dx
#    = \int_{\partial\Omega} n_k v \,ds \quad \text{for all } v.
#
# This fixes :math:`u_k` only up to a constant, so the matrix is singular. We give the solver that
# null space, and use conjugate gradients.

SINGULAR = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}


def potentials(mesh, phi):
    V, coefficient = FunctionSpace(mesh, "CG", 1), 1.75 + 1.25 * phi
    a, v = coefficient * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx, TestFunction(V)
    constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
    solved = [Function(V), Function(V)]
    for u, current in zip(solved, FacetNormal(mesh), strict=True):
        solve(a == current * v * ds, u, nullspace=constants, solver_parameters=SINGULAR)
    return solved


# %%
# The data
# --------
# The true inclusions are an oval and a disc, with sharp edges. Data from the mesh of the inversion
# would fit its model too well, so we make them on a finer one that fractions no inner node with it.


def truth(mesh):
    x, y = SpatialCoordinate(mesh)
    oval = lt(((x - 0.35) / 0.2) ** 2 + ((y - 0.62) / 0.14) ** 2, 1)
    return conditional(Or(oval, lt((x - 0.7) ** 2 + (y - 0.3) ** 2, 0.14**2)), 1.0, -1.0)


NOISE = 0.05

n = 32 if args.quick else 96
mesh = UnitSquareMesh(n, n)
other = UnitSquareMesh(3 * n // 2 + 1, 3 * n // 2 + 1, diagonal="right")
V, random = FunctionSpace(mesh, "CG", 1), RandomGenerator(PCG64(seed=1))
exact = [Function(V).interpolate(u) for u in potentials(other, truth(other))]
data = [Function(V).assign(u + random.normal(V, 0.0, NOISE * norm(u))) for u in exact]

# %%
# One stage
# ---------
# The constant in a potential means nothing, so we take the mean out of each misfit :math:`e`. On
# the unit square, that leaves :math:`\int e^2 \,dx - (\int e \,dx)^2`. It is the same as asking for
# :math:`\int u_k \,dx = \int u_k^\text{obs} \,dx`.

GAMMA = 4e-5


def build(mesh, start, eps):
    phi = Function(FunctionSpace(mesh, "CG", 1), name="phi").interpolate(start)
    j = GAMMA * assemble(ginzburg_landau(phi, Constant(eps)) * dx)
    for u, observed in zip(potentials(mesh, phi), data, strict=True):
        j += (assemble((u - observed) ** 2 * dx) - assemble((u - observed) * dx) ** 2) / 2
    return MinimizationProblem(ReducedFunctional(j, Control(phi)), bounds=(-1, 1))


# %%
# The inversion
# -------------
# We start with no inclusion at all. A wide interface lets them appear, and a thin one then sharpens
# their outlines.

stages = [vmpt.Stage(eps=eps) for eps in (0.08, 1.2 / n)]
result = vmpt.continuation(build, mesh, stages, start=-1.0, options={"rtol": 1e-4})

# %%
# The result
# ----------
# A point is misclassified where :math:`\varphi` and the truth differ in sign. The picture has three
# phases: inclusion that was found, error, and background that was found.

phi = result.control
wrong = assemble(conditional(lt(phi * truth(mesh), 0), 1, 0) * dx(degree=6))
PETSc.Sys.Print(f"{wrong:.2%} of the area is misclassified.")
found, true = (1 + phi) / 2, (1 + truth(mesh)) / 2
fractions = as_vector([found * true, abs(found - true), (1 - found) * (1 - true)])
plot_phases(
    fractions, args.output / "design.png", labels=["inclusion", "misclassified", "background"]
)
VTKFile(args.output / "design.pvd").write(phi)

# sphinx_gallery_thumbnail_path = "pictures/inclusion.png"
