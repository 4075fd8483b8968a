"""
A beam in three dimensions
==========================

A design that is found on a coarse mesh and finished on a fine one, with multigrid for the
elasticity.

.. image:: /pictures/beam_3d.png
   :alt: The result
"""

# %%
# The problem
# -----------
# The box :math:`\Omega = (0, 2) \times (0, 1)^2` is clamped at one end, and a load :math:`g` pulls
# at the middle of its lower far edge. As for the cantilever, :math:`\varphi` is 1 in the material
# and -1 in the void, :math:`u` is the elastic displacement, and we minimise
#
# .. math::
#
#    j(\varphi) = \int_{\partial\Omega} g \cdot u \,ds + \gamma \int_\Omega
#    \frac\varepsilon2 |\nabla\varphi|^2 + \frac{1 - \varphi^2}{2\varepsilon} \,dx
#
# with :math:`-1 \le \varphi \le 1`. The mean of :math:`\varphi` is -0.4, so 30% of the box is
# material. All constants are this project's own.

import argparse
from pathlib import Path

import numpy as np
from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import stress
from firedrake_vmpt.phasefield import ginzburg_landau, interpolate_materials, plot_phases

parser = argparse.ArgumentParser(
    description="A beam in three dimensions, with multigrid for the elasticity."
)
parser.add_argument("--quick", action="store_true", help="use one coarse mesh")
parser.add_argument("--output", type=Path, default=Path("output/beam_3d"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# Multigrid
# ---------
# The fine mesh has 116,000 state unknowns, so we solve by conjugate gradients with algebraic
# multigrid. Its coarse levels must be able to represent the motions that cost no energy: the three
# translations :math:`e_i` and the three rotations :math:`e_i \times x`.

MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-7,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels_ksp_max_it": 1,
}


def rigid_motions(V):
    position, axes = SpatialCoordinate(V.mesh()), [Constant(row) for row in np.eye(3)]
    motions = [*axes, *(cross(axis, position) for axis in axes)]
    basis = VectorSpaceBasis([Function(V).interpolate(motion) for motion in motions])
    basis.orthonormalize()
    return basis


# %%
# The problem on one mesh
# -----------------------
# ``continuation`` calls ``build`` for each stage, with annotation on and a fresh tape. ``start`` is
# the last stage's design. The rigid motions do not depend on the design, so they stay off the tape.
#
# The solver's options are recorded with the solve, and the optimiser uses them too. The adjoint of
# a compliance is the state itself, so each iteration takes one solve.

GAMMA, MEAN = 0.15, -0.4


def build(mesh, start, eps):
    x, y, _ = SpatialCoordinate(mesh)
    phi = Function(FunctionSpace(mesh, "CG", 1), name="phi").interpolate(start)
    V = VectorFunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    with stop_annotating():
        near_nullspace = rigid_motions(V)
    weight = -250 * exp(-((2 - x) ** 2 + (y - 0.5) ** 2) / 0.05)
    lame = interpolate_materials(phi, [5000, 10])
    solve(
        inner(stress(TrialFunction(V), lame, lame), grad(v)) * dx
        == weight * v[2] * ds(5, degree=4),
        u,
        DirichletBC(V, 0, 1),
        solver_parameters=MULTIGRID,
        near_nullspace=near_nullspace,
    )
    j = assemble(weight * u[2] * ds(5, degree=4) + GAMMA * ginzburg_landau(phi, Constant(eps)) * dx)
    problem = MinimizationProblem(ReducedFunctional(j, Control(phi)), (-1, 1), vmpt.Mean(MEAN))
    return vmpt.VMPTSolver(problem, metric=vmpt.LBFGS(vmpt.H1(GAMMA * eps)))


# %%
# From coarse to fine
# -------------------
# Each stage brings its own mesh, and an :math:`\varepsilon` of at least :math:`0.6 h`, so that the
# mesh resolves the interface. The shape forms on the coarse mesh, where iterations are cheap.

sizes = [6] if args.quick else [13, 26]
stages = [vmpt.Stage(mesh=BoxMesh(2 * n, n, n, 2, 1, 1), eps=max(0.6 / n, 0.04)) for n in sizes]
result = vmpt.continuation(build, None, stages, start=MEAN, options={"tol": 1e-3})

# %%
# The result
# ----------
# In three dimensions, ``plot_phases`` draws the surface of the material. At the wall, where the
# bending moment is largest, the material gathers in an upper and a lower flange.
# ``export_design`` writes the same surface for CAD or a printer.

plot_phases(result.control, args.output / "design.png", labels=["material", None])
VTKFile(args.output / "design.pvd").write(result.control)
vmpt.export_design(result.control, args.output / "design.stl", level=0)

# sphinx_gallery_thumbnail_path = "pictures/beam_3d.png"
