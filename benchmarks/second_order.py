"""`SecondOrder` against `H1` on the cantilever with γ = 0.002, from random starts within ±0.3."""

import argparse

import numpy as np
from firedrake import Function, FunctionSpace
from harness import GO_ON, Table, problems, timed

import firedrake_vmpt as vmpt

WIDTHS = {32: 0.04, 64: 0.016}
METRICS = {"H1": lambda base: base, "SecondOrder": vmpt.SecondOrder}


def solve(n, eps, seed, wrap, maxiter=20_000):
    mesh = problems.cantilever_mesh(n)
    start = Function(FunctionSpace(mesh, "CG", 1))
    start.dat.data[:] = np.random.default_rng(seed).uniform(-0.3, 0.3, start.dat.data.shape)
    beam = problems.cantilever(mesh=mesh, gamma=0.002, eps=eps, start=start)
    keywords = {"metric": wrap(beam.base), "tol": 1e-4, **beam.limits}
    return timed(problems.run, beam.rf, GO_ON | {"maxiter": maxiter}, **keywords)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", choices=WIDTHS, default=list(WIDTHS))
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    solve(4, 0.3, 0, vmpt.SecondOrder, maxiter=2)  # Compile the kernels.
    table = Table("To tol = 1e-4", "1/h", "seed", "metric", "iterations", "seconds", "j", "end")
    for n in args.sizes:
        for seed in range(args.seeds):
            for name, wrap in METRICS.items():
                result, seconds = solve(n, WIDTHS[n], seed, wrap)
                value = f"{result.objective:.3f}"
                table.row(n, seed, name, result.iterations, seconds, value, result.reason.name)


if __name__ == "__main__":
    main()
