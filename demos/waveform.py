"""
Waveform inversion
==================

A wave speed from the signals of several sources: a time loop, which also runs as an ensemble.

.. image:: /pictures/waveform.png
   :alt: The result
"""

# %%
# The problem
# -----------
# A source at :math:`x_s` sends out a wave, :math:`u_{tt} / c^2 - \Delta u = r(t) \delta(x - x_s)`,
# which leaves through the sides by :math:`u_t / c + \partial_n u = 0`. Receivers at the points
# :math:`x_i` record the signals :math:`d_{si}(t)`. We seek the speed :math:`c` between 0.9 and 1.3
# that minimises
#
# .. math::
#
#    j(c) = \frac12 \sum_s \sum_i \int_0^T (u_s(x_i, t) - d_{si}(t))^2 \,dt
#    + \frac\alpha2 \int_\Omega |\nabla c|^2 \,dx.

import argparse
from pathlib import Path

import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_vmpt.phasefield import plot_phases

parser = argparse.ArgumentParser(description="A wave speed from the signals of several sources.")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh and two sources")
parser.add_argument("--output", type=Path, default=Path("output/waveform"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# The survey
# ----------
# Each rank is one member of an ensemble, with a mesh of its own and its part of the sources. So
# ``mpiexec -n 2`` halves the time. The receivers stand on a ring, and the sources just inside it.

n, count, frequency = (10, 2, 2.0) if args.quick else (32, 4, 3.5)
ensemble = Ensemble(COMM_WORLD, 1)
mesh = UnitSquareMesh(n, n, comm=ensemble.comm)


def ring(count, radius):
    angles = 0.3 + np.linspace(0, 2 * np.pi, count, endpoint=False)
    return 0.5 + radius * np.column_stack([np.cos(angles), np.sin(angles)])


sources = ring(count, 0.36)[ensemble.ensemble_rank :: ensemble.ensemble_size]
P = FunctionSpace(VertexOnlyMesh(mesh, ring(32, 0.42)), "DG", 0)

# %%
# One step
# --------
# With the ``KMV`` element and its quadrature, the mass matrix is diagonal. A step of the leapfrog
# scheme is then one division, which is what Jacobi's method does. The time step must stay below the
# stability limit of the highest speed that the bounds allow.

V, lumped = FunctionSpace(mesh, "KMV", 1), dx(scheme="KMV", degree=1)
steps, duration = 4 * n, 1.4
dt, c = duration / steps, Function(V, name="speed")
u, now, before, load = Function(V), Function(V), Function(V), Cofunction(V.dual())
p, v = TrialFunction(V), TestFunction(V)
F = (p - 2 * now + before) / (c * dt) ** 2 * v * lumped + inner(grad(now), grad(v)) * lumped
F += (now - before) / (c * dt) * v * ds(degree=2)
problem = LinearVariationalProblem(lhs(F), rhs(F) + load, u, constant_jacobian=True)
division = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "jacobi"}
solver = LinearVariationalSolver(problem, solver_parameters=division)

# %%
# One shot
# --------
# The adjoint of the interpolation to a point turns a number there into a load. Its strength
# :math:`r` is a Ricker wavelet.


def shot(source):
    point = FunctionSpace(VertexOnlyMesh(mesh, [source]), "DG", 0)
    impulse = assemble(interpolate(v, assemble(TestFunction(point) * dx)))
    solver.invalidate_jacobian()
    now.assign(0.0)
    before.assign(0.0)
    for step in range(steps):
        phase = (np.pi * (frequency * step * dt - 1)) ** 2
        load.assign(float((1 - 2 * phase) * np.exp(-phase)) * impulse)
        solver.solve()
        before.assign(now)
        now.assign(u)
        yield assemble(interpolate(u, P))


# %%
# We make up the data from a medium with a fast disc.

x, y = SpatialCoordinate(mesh)
disc = exp(-((((x - 0.55) ** 2 + (y - 0.45) ** 2) / 0.17**2) ** 2))
truth = Function(V, name="truth").interpolate(1 + 0.2 * disc)
c.assign(truth)
data = [list(shot(source)) for source in sources]

# %%
# Recording j
# -----------
# The ensemble adds up its members' functionals, so each takes a part of the prior. For a long
# loop, give the tape a checkpoint schedule: the cache follows it.

ALPHA = 2e-5

c.assign(1.0)
continue_annotation()
control, misfit = Control(c), 0.0
for source, recorded in zip(sources, data, strict=True):
    for signal, wanted in zip(shot(source), recorded, strict=True):
        misfit += dt / 2 * assemble((signal - wanted) ** 2 * dx)
prior = ALPHA / 2 * assemble(inner(grad(c), grad(c)) * dx) / ensemble.ensemble_size
rf = EnsembleReducedFunctional(misfit + prior, control, ensemble)
pause_annotation()

# %%
# The inversion
# -------------
# All steps share one set of kernels, forward and adjoint. ``result.tape`` lists what was cached.

keywords = {"bounds": (0.9, 1.3), "options": {"rtol": 1e-2}, "track": {"misfit": misfit}}
speed, result = minimize(rf, method="VMPT", full_output=True, **keywords)

# %%
# The result
# ----------
# The disc comes out in its place, with its speed. Every member has the same result.

if ensemble.ensemble_rank == 0:
    colours = ["#b5485d", "white", "#3b6ea5"]
    plot_phases(
        speed, args.output / "design.png", colours=colours, colour_bar=("wave speed", 0.8, 1.2)
    )
    VTKFile(args.output / "design.pvd", comm=mesh.comm).write(speed, truth)

# sphinx_gallery_thumbnail_path = "pictures/waveform.png"
