"""
The cruncher
============

A mechanism without joints that closes its jaws on a nut. Parts of its design are fixed in advance.

.. image:: /pictures/cruncher.png
   :alt: The result
"""

# %%
# The problem
# -----------
# A square is held at the top and the bottom of its left side, and pressed from above and below at
# its right end. Two jaws :math:`J` in the middle of the left side should each move by
# :math:`\delta` towards the nut, which pushes back like a spring. The phase field
# :math:`\varphi = (\varphi_\text{solid}, \varphi_\text{void})` lies on the simplex, and 35% of the
# square is solid. We minimise
#
# .. math::
#
#    j(\varphi) = \frac1{2 |J| \delta^2} \int_J (1 - \varphi_\text{void}) \,
#    |u - u_\text{goal}|^2 \,dx + \gamma \int_\Omega
#    \frac\varepsilon2 |\nabla\varphi|^2 + \frac{1 - |\varphi|^2}{2\varepsilon} \,dx,
#
# where :math:`u` is the displacement, and :math:`u_\text{goal}` points at the nut and has the
# length :math:`\delta`. The geometry and all constants are this project's own.

import argparse
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import stress
from firedrake_vmpt.phasefield import ginzburg_landau, interpolate_materials, plot_phases

parser = argparse.ArgumentParser(
    description="The cruncher: a mechanism without joints that closes its jaws on a nut."
)
parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
parser.add_argument("--output", type=Path, default=Path("output/cruncher"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# The geometry
# ------------
# The square is symmetric about the line :math:`y = 0`. So the jaws, the mouth between them and the
# pads that take the pressure are each a pair of rectangles.

mesh = RectangleMesh(32, 32, 1, 0.5, originY=-0.5, quadrilateral=True)


def box(point, left, right, near, far):
    """A pair of rectangles, between ``near`` and ``far`` from the line y = 0."""
    x, height = point[0], abs(point[1])
    return And(And(ge(x, left), le(x, right)), And(ge(height, near), le(height, far)))


# %%
# One stage
# ---------
# The state equation is linear elasticity with three springs: the nut on the jaws, one behind the
# pads :math:`P`, and a very stiff one that holds the supports :math:`S`. With the pressure
# :math:`g` on the pads, it reads
#
# .. math::
#
#    \int_\Omega \sigma(u) : \nabla v \,dx + k_J \int_J u_y v_y \,dx + k_P \int_P u_y v_y \,ds
#    + k_S \int_S u \cdot v \,ds = \int_P g \cdot v \,ds.
#
# ``Fixed`` makes the jaws and the pads solid, and the mouth void. Otherwise the cheapest way to
# meet the goal would be to have no jaws. In ``taped`` we keep what we want to look at afterwards.

SOLID = 0.35
PRESSURE, NUT, PAD, GOAL = 2000.0, 4e4, 2e4, 0.05
taped = {}


def build(mesh, start, eps, gamma):
    point = SpatialCoordinate(mesh)
    phi = Function(VectorFunctionSpace(mesh, "CG", 1, dim=2), name="phases").interpolate(start)
    V = VectorFunctionSpace(mesh, "CG", 1)
    u, p, v = Function(V, name="displacement"), TrialFunction(V), TestFunction(V)
    jaws, pads = box(point, 0, 0.126, 0.062, 0.126), box(point, 0.874, 1, 0.468, 0.5)
    on_jaws, on_pads = conditional(jaws, 1, 0), conditional(pads, 1, 0)
    held, inwards = conditional(gt(abs(point[1]), 0.375), 1e8, 0), -sign(point[1])

    lame = interpolate_materials(phi, [5000, 10])
    a = (inner(stress(p, lame, lame), grad(v)) + NUT * on_jaws * p[1] * v[1]) * dx
    a += held * dot(p, v) * ds(1) + PAD * on_pads * p[1] * v[1] * ds((3, 4))
    solve(a == PRESSURE * on_pads * inwards * v[1] * ds((3, 4)), u)

    area, miss = assemble(on_jaws * dx), (u - as_vector([0, GOAL * inwards])) / GOAL
    j = assemble(on_jaws * (1 - phi[1]) * inner(miss, miss) / 2 * dx) / area
    j += gamma * assemble(ginzburg_landau(phi, Constant(eps)) * dx)
    taped.update(u=u, closing=assemble(on_jaws * inwards * u[1] * dx) / area)
    constraints = [
        vmpt.Simplex(),
        vmpt.Mean([SOLID, 1 - SOLID]),
        vmpt.Fixed([1, 0], Or(jaws, pads)),
        vmpt.Fixed([0, 1], box(point, 0, 0.126, 0, 0.04)),
    ]
    problem = MinimizationProblem(ReducedFunctional(j, Control(phi)), constraints=constraints)
    return vmpt.VMPTSolver(problem, metric=vmpt.LBFGS(vmpt.H1(gamma * eps, l2=gamma / eps)))


# %%
# The stages
# ----------
# With a large :math:`\gamma` from the start, the cheapest design would be one that does not move at
# all. So a first stage finds a mechanism with a small :math:`\gamma` and a loose tolerance. The
# second simplifies it, and the third halves :math:`h` and :math:`\varepsilon`.

stages = [vmpt.Stage(eps=0.04, gamma=1e-3, tol=5e-3), vmpt.Stage(eps=0.04, gamma=6e-3)]
if not args.quick:
    stages.append(vmpt.Stage(refine=1, eps=0.02, gamma=6e-3))
start = Constant([SOLID, 1 - SOLID])
result = vmpt.continuation(build, mesh, stages, start=start, options={"tol": 2e-3})

# %%
# The result
# ----------
# ``taped`` now holds the last stage's variables, and ``result.value`` gives them at the optimum.
# The picture shows the mechanism as it is deformed under the load.

u, closing = result.value(taped["u"]), result.value(taped["closing"])
PETSc.Sys.Print(f"Each jaw moves {closing:.4f} towards the nut. The goal is {GOAL}.")
plot_phases(result.control, args.output / "design.png", displacement=u, labels=["material", "void"])
VTKFile(args.output / "design.pvd").write(result.control, u)

# sphinx_gallery_thumbnail_path = "pictures/cruncher.png"
