"""
Three materials
===============

The cantilever from a stiff material, a softer one and void, with a phase field on the simplex.

.. image:: /pictures/three_materials.png
   :alt: The result
"""

# %%
# The problem
# -----------
# The box, the wall and the load :math:`g` are those of the cantilever. Now :math:`\varphi` has one
# component for each phase, which says how much of that phase is at a point. So it lies on the Gibbs
# simplex, and each phase has its own fraction :math:`m_i` of the box:
#
# .. math::
#
#    \varphi_i \ge 0, \qquad \sum_i \varphi_i = 1, \qquad
#    \frac1{|\Omega|} \int_\Omega \varphi_i \,dx = m_i.
#
# Under these constraints, we minimise the compliance plus :math:`\gamma` times the energy of the
# interfaces,
#
# .. math::
#
#    j(\varphi) = \int_{\partial\Omega} g \cdot u \,ds + \gamma \int_\Omega
#    \frac\varepsilon2 |\nabla\varphi|^2 + \frac{1 - |\varphi|^2}{2\varepsilon} \,dx.
#
# The last term vanishes only at the corners of the simplex, where the phases are pure. The moduli,
# the fractions and :math:`\gamma` are this project's own.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import stress
from firedrake_vmpt.phasefield import ginzburg_landau, interpolate_materials, plot_phases

parser = argparse.ArgumentParser(
    description="The cantilever from a stiff material, a softer one and void."
)
parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
parser.add_argument("--output", type=Path, default=Path("output/three_materials"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# The control is one vector-valued ``Function``. It starts as the same mixture everywhere.

EPS, GAMMA = 0.04, 0.5
MODULI, FRACTIONS = [5000, 2500, 10], [0.3, 0.2, 0.5]

n = 16 if args.quick else 64
mesh = RectangleMesh(2 * n, n, 1, 1, originX=-1)
phi = Function(VectorFunctionSpace(mesh, "CG", 1, dim=3), name="phases")
phi.assign(Constant(FRACTIONS))
V = VectorFunctionSpace(mesh, "CG", 1)
u, v = Function(V, name="displacement"), TestFunction(V)
weight = conditional(gt(SpatialCoordinate(mesh)[0], 0.75), -250.0, 0.0)

# %%
# Recording j
# -----------
# With the moduli :math:`C_i` in order from stiff to soft, both Lamé constants of a mixture are
#
# .. math::
#
#    C(\varphi) = \sum_{i,k} C_{\max(i, k)} \, \varphi_i \varphi_k.
#
# Each pair of phases counts as the softer of the two, so mixing them does not pay.

continue_annotation()
lame = interpolate_materials(phi, MODULI)
a = inner(stress(TrialFunction(V), lame, lame), grad(v)) * dx
solve(a == weight * v[1] * ds(3), u, DirichletBC(V, 0, 1))
j = assemble(weight * u[1] * ds(3) + GAMMA * ginzburg_landau(phi, EPS) * dx)
rf = ReducedFunctional(j, Control(phi))
pause_annotation()

# %%
# Minimising
# ----------
# ``Simplex`` holds at every node, and takes the place of bounds. The three means sum to 1, so one
# of them is redundant. That does no harm.

constraints = [vmpt.Simplex(), vmpt.Mean(FRACTIONS)]
metric = vmpt.LBFGS(vmpt.H1(GAMMA * EPS))
phases, result = minimize(
    rf, method="VMPT", constraints=constraints, metric=metric, tol=1e-4, full_output=True
)

# %%
# The result
# ----------
# The stiff material, drawn dark, goes where the stress is highest. The softer one is orange.

plot_phases(phases, args.output / "design.png", labels=["stiff", "soft", "void"])
VTKFile(args.output / "design.pvd").write(phases, result.value(u))

# sphinx_gallery_thumbnail_path = "pictures/three_materials.png"
