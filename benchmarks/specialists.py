"""The default beside the specialists' methods, TAO and ROL: solves and seconds to equal accuracy.

All run on the cached functional, for the same number of solves. A solve is an evaluation of j or
of j', and a Hessian action is two. ROL needs ``./run pip install pyroltrilinos``.
"""

import argparse
import contextlib
import os
from functools import partial

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from firedrake.exceptions import ConvergenceError
from harness import Table, problems
from other_optimisers import Enough, Trace, describe, mma, tao
from specialist_methods import gauss_newton_cg, rol, simpl

import firedrake_vmpt as vmpt

from densities import heat_sink, inverter, long_beam, mbb_beam
from inversions import concentration, inversion, stiffness

# The problem for a number of cells, and its bounds or the gap in j that counts as there.
INVERSIONS = {
    "Conductivity, gradient prior": (inversion, None),
    "Conductivity, bilaplacian prior": (partial(inversion, prior="bilaplacian"), None),
    "Conductivity, weighted prior": (partial(inversion, prior="weighted"), None),
    "Conductivity, total variation": (partial(inversion, prior="variation"), None),
    "Conductivity, bounds": (inversion, (-0.7, 1.0)),
    "Conductivity, 10 data": (partial(inversion, count=10, seed=2), None),
    "Conductivity, 400 data": (partial(inversion, count=400, seed=3), None),
    "Reaction rate": (partial(inversion, state=concentration), None),
}
DESIGNS = {
    "Cantilever": (long_beam, 0.01),
    "MBB beam": (mbb_beam, 0.02),
    "Force inverter": (inverter, 0.02),
    "Heat sink": (heat_sink, 0.02),
}


def default(rf, case):
    constraints = case.problem.limits["constraints"] if case.mean else None
    options = {"error_on_nonconvergence": False}
    problems.run(rf, options, bounds=case.bounds, constraints=constraints)


def tao_in_the_priors_norm(rf, case):
    """With bounds, TAO's projected steps stall in any norm that is far from diagonal."""
    if case.bounds:
        return tao(rf, case, memory=100)
    m = case.problem.m
    p, v = TrialFunction(m.function_space()), TestFunction(m.function_space())
    weight = stiffness(case.problem.prior, Function(m.function_space()))
    return tao(rf, case, (weight * inner(grad(p), grad(v)) + p * v) * dx(degree=2), memory=100)


@contextlib.contextmanager
def silence():
    """ROL prints from C++."""
    kept = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(kept, 1)
            os.close(kept)


def traced(method, make, bounds, most, multiplier=0.0):
    """Return the solves, the seconds and the feasible j of each evaluation."""
    problem = make()
    case = describe(problem.rf, bounds, getattr(problem, "share", None), None)
    control, case.problem, case.multiplier = problem.rf.controls[0], problem, multiplier
    case.cached = lambda j: vmpt.CachedReducedFunctional(ReducedFunctional(j, control))
    case.trace = trace = Trace(case, -np.inf, 120, most)
    problem.rf.eval_cb_post, problem.rf.derivative_cb_post = trace.note, trace.note_adjoint
    rf = problem.rf if method is default else vmpt.CachedReducedFunctional(problem.rf)
    with contextlib.suppress(Enough, PETSc.Error, ConvergenceError), silence():
        method(rf, case)
    return np.array(trace.rows).T


def compare(table, name, methods, make, bounds, gap, most, cells):
    for method in methods:  # Compile the kernels.
        traced(method, partial(make, 16), bounds, 8)
    multiplier, problem = 0.0, make(cells)
    if hasattr(problem, "share"):
        options = {"maxiter": 40, "error_on_nonconvergence": False}
        multiplier = problems.run(problem.rf, options, **problem.limits).multipliers[0]
    runs = [traced(method, partial(make, cells), bounds, most, multiplier) for method in methods]
    best, texts = min(np.nanmin(values) for *_, values in runs), []
    for solves, seconds, values in runs:
        there = np.flatnonzero(values <= best + gap * abs(best))[:1]
        reached = [f"{solves[k]:.0f} in {seconds[k]:.1f} s" for k in there] or ["not there"]
        texts.append(f"{reached[0]}; {np.nanmin(values):.5g}")
    table.row(name, *texts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run the problems whose names hold one of these")
    parser.add_argument("--cells", type=int, default=32)
    args = parser.parse_args()
    is_chosen = lambda name: not args.words or any(word in name for word in args.words)
    title = "Solves and seconds until j is within {} of the best, and j after {} solves"
    table = Table(title.format("1e-4", 600), "", "VMPT", "Gauss–Newton–CG", "TAO", "ROL")
    methods = (default, gauss_newton_cg, tao_in_the_priors_norm, rol)
    for name in filter(is_chosen, INVERSIONS):
        compare(table, name, methods, *INVERSIONS[name], 1e-4, 600, args.cells)
    table = Table(title.format("1 or 2%", 300), "", "VMPT", "SiMPL", "MMA", "TAO", "ROL")
    for name in filter(is_chosen, DESIGNS):
        make, gap = DESIGNS[name]
        compare(table, name, (default, simpl, mma, tao, rol), make, (0, 1), gap, 300, args.cells)


if __name__ == "__main__":
    main()
