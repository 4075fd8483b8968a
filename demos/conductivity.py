"""
A conductivity from point data
==============================

An inverse problem with noisy measurements at a few points, a prior, and an L-curve for its weight.

.. image:: /pictures/conductivity.png
   :alt: The result
"""

# %%
# The problem
# -----------
# A plate lies between two electrodes, and its conductivity :math:`e^m` is unknown. The potential
# solves :math:`\nabla \cdot (e^m \nabla u) = 0`, with :math:`u = 0` at the bottom and :math:`u = 1`
# at the top. We have values :math:`d_i` of it at :math:`N` points :math:`x_i`, each with an error
# of about :math:`\sigma`. So few numbers cannot fix a whole field, and a prior picks a smooth one:
#
# .. math::
#
#    j(m) = \frac12 \sum_{i=1}^N \frac{(u(x_i) - d_i)^2}{\sigma^2}
#    + \frac\alpha2 \int_\Omega |\nabla m|^2 + m^2 \,dx.

import argparse
from pathlib import Path

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from matplotlib.figure import Figure

from firedrake_vmpt.phasefield import plot_phases

parser = argparse.ArgumentParser(description="A conductivity from point data, with an L-curve.")
parser.add_argument("--quick", action="store_true", help="use a coarse mesh and three weights")
parser.add_argument("--output", type=Path, default=Path("output/conductivity"))
PETSc.Options()["options_left"] = False  # PETSc sees the flags too, and would warn.
is_script = "__file__" in globals() and "get_ipython" not in globals()
args = parser.parse_args(None if is_script else [])  # In a notebook, put flags in this list.

# %%
# The measurements
# ----------------
# A ``VertexOnlyMesh`` holds the points, which all lie in the lower part of the plate. To
# interpolate onto it is to measure.

N, SIGMA = 120, 0.002
n, random = 12 if args.quick else 64, np.random.default_rng(0)
mesh = UnitSquareMesh(n, n)
V = FunctionSpace(mesh, "CG", 1)
cloud = VertexOnlyMesh(mesh, random.uniform((0.05, 0.05), (0.95, 0.6), (N, 2)))
P = FunctionSpace(cloud, "DG", 0)


def measure(m):
    u, p, v = Function(V), TrialFunction(V), TestFunction(V)
    electrodes = [DirichletBC(V, 0, 3), DirichletBC(V, 1, 4)]
    a = exp(m) * inner(grad(p), grad(v)) * dx(degree=2)  # So j' has the quadrature of j.
    solve(a == Constant(0) * v * dx, u, electrodes)
    return assemble(interpolate(u, P))


# %%
# We make up a true field, with one patch that conducts well and one that does not. The errors are
# given in the order of our list of points, which ``input_ordering`` keeps on the first rank. Your
# own data would go in the same way.

x, y = SpatialCoordinate(mesh)
good, poor = (exp(-25 * ((x - a) ** 2 + (y - b) ** 2)) for a, b in ((0.7, 0.3), (0.3, 0.4)))
truth = Function(V, name="truth").interpolate(1.5 * (good - poor))
errors = Function(FunctionSpace(cloud.input_ordering, "DG", 0))
errors.dat.data_wo[:] = SIGMA * random.standard_normal(len(errors.dat.data_ro))
data = Function(P).assign(measure(truth) + assemble(interpolate(errors, P)))

# %%
# Recording j
# -----------
# On a point cloud, ``dx`` is the sum over the points. The weight :math:`\alpha` is a ``Constant``
# inside a form, so we can change it without recording again.

m, alpha = Function(V, name="log_conductivity"), Constant(1.0)
roughness = (inner(grad(m), grad(m)) + m**2) / 2
continue_annotation()
misfit = assemble(((measure(m) - data) / SIGMA) ** 2 / 2 * dx)
size = assemble(roughness * dx)
rf = ReducedFunctional(misfit + assemble(alpha * roughness * dx), Control(m))
pause_annotation()

# %%
# The sweep
# ---------
# We name no metric. VMPT finds the prior on the tape, takes its Hessian as the base, and lets the
# quasi-Newton update learn what the data add. Each run starts where the last one ended, so we go
# from the largest weight down. ``track`` keeps both parts of :math:`j` in each result.

weights = (1000, 30, 1) if args.quick else (3000, 1000, 300, 100, 30, 10, 3, 1, 0.3)
results, track = [], {"misfit": misfit, "size": size}
for weight in weights:
    alpha.assign(weight)
    _, found = minimize(rf, method="VMPT", options={"rtol": 1e-3}, track=track, full_output=True)
    results.append(found)

# %%
# The L-curve
# -----------
# A lower weight buys a closer fit with a rougher field. The noise alone gives a misfit of about
# :math:`N/2`, and beyond that the field only fits the noise. So we take the largest weight whose
# misfit is below that.
#
# .. image:: /pictures/l_curve.png
#    :alt: The L-curve

misfits, sizes = ([found.value(name) for found in results] for name in track)
result = next((found for found in results if found.value("misfit") <= N / 2), results[-1])

figure = Figure(figsize=(4.5, 3.5), layout="constrained")
axes = figure.subplots(subplot_kw={"xlabel": "misfit", "ylabel": "size of m"})
axes.loglog(misfits, sizes, "o-")
axes.margins(0.15)
axes.axvline(N / 2, color="grey", linestyle=":")
for weight, *place in zip(weights, misfits, sizes, strict=True):
    axes.annotate(f"{weight:g}", place, xytext=(5, 3), textcoords="offset points")

# %%
# The result
# ----------
# Both patches are found: red conducts well, and blue poorly. Above the last points the data say
# little, and the prior takes over.

colours = ["#b5485d", "white", "#3b6ea5"]
bar = ("logarithm of the conductivity", -1.5, 1.5)
plot_phases(result.control, args.output / "design.png", colours=colours, colour_bar=bar)
VTKFile(args.output / "design.pvd").write(result.control, truth)
if mesh.comm.rank == 0:
    figure.savefig(args.output / "l_curve.png")

# sphinx_gallery_thumbnail_path = "pictures/conductivity.png"
