"""Iterations against the mesh under three metrics, for the manual's page "Why a metric?"."""

import argparse
from pathlib import Path

import numpy as np
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from harness import GO_ON, Table, problems
from matplotlib.figure import Figure
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

import firedrake_vmpt as vmpt

ALPHA, BOUNDS = 1e-5, (0.0, 0.8)
# A run has arrived once j has made all but this fraction of its whole decrease.
FRACTION_LEFT = 1e-6


def smooth_source(n):
    """min ½‖u - goal‖² + α/2·‖∇f‖² with -Δu = f, from f = 0."""
    V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
    f, u, v = Function(V), Function(V), TestFunction(V)
    x, y = SpatialCoordinate(V.mesh())
    with problems.taping():
        a = inner(grad(TrialFunction(V)), grad(v)) * dx
        solve(a == f * v * dx, u, DirichletBC(V, 0, "on_boundary"))
        misfit = (u - x * (1 - x) * y * (1 - y)) ** 2
        j = assemble((misfit + ALPHA * inner(grad(f), grad(f))) / 2 * dx)
    return ReducedFunctional(j, Control(f, riesz_map="l2"))


def by_vmpt(n, metric, least=-np.inf):
    """Return j at each iterate, until the run converges or j is at most ``least``."""

    def stop(iteration):
        if iteration.objective <= least:
            raise StopIteration

    options = GO_ON | {"maxiter": 5000, "rtol": 1e-8}
    result = problems.run(smooth_source(n), options, bounds=BOUNDS, metric=metric, callback=stop)
    return np.array([record.objective for record in result.history])


def by_scipy(n, least):
    rf = vmpt.CachedReducedFunctional(smooth_source(n))
    values = [float(rf.functional)]

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        if values[-1] <= least:
            raise StopIteration

    numpy_rf = ReducedFunctionalNumPy(rf)
    start = numpy_rf.get_controls()
    scipy.optimize.minimize(
        numpy_rf,
        start,
        jac=lambda _: numpy_rf.derivative(),
        method="L-BFGS-B",
        bounds=[BOUNDS] * len(start),
        callback=stop,
        options={"maxiter": 5000, "ftol": 0, "gtol": 0},
    )
    return np.array(values)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[8, 16, 32, 64, 128], help="1/h")
    parser.add_argument("--output", type=Path, default=Path("output/why_a_metric.png"))
    args = parser.parse_args()
    names = ["SciPy's L-BFGS-B", "VMPT with LBFGS(L2())", "VMPT with LBFGS(H1(α))"]
    table = Table("Iterations", "1/h", *names)
    counts = []
    for n in args.sizes:
        matched = by_vmpt(n, vmpt.LBFGS(vmpt.H1(ALPHA)))
        least = matched[-1] + FRACTION_LEFT * (matched[0] - matched[-1])
        runs = [by_scipy(n, least), by_vmpt(n, vmpt.LBFGS(vmpt.L2()), least), matched]
        counts.append([np.flatnonzero(values <= least)[0] for values in runs])
        table.row(n, *counts[-1])
    figure = Figure(figsize=(6, 3.8), dpi=110, layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "cells along a side, 1/h", "ylabel": "iterations"})
    for name, column, marker in zip(names, np.transpose(counts), "s^o", strict=True):
        axes.loglog(args.sizes, column, marker=marker, label=name)
    axes.set_xticks(args.sizes, args.sizes)
    axes.set_xticks([], minor=True)
    axes.grid(color="0.9")
    axes.legend()
    args.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output)


if __name__ == "__main__":
    main()
