"""VMPT and its peers side by side: state solves and time until j is within 1e-4 of the optimum.

Every optimiser runs on the plain and on the cached functional. A peer is stopped once it has had
``--patience`` times the time of VMPT with the cache, or a quarter of that on the cached functional.
The seconds are processor time.
"""

import argparse
import contextlib
from pathlib import Path

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from harness import Table, problems
from matplotlib.figure import Figure
from other_optimisers import Enough, Trace, describe, l_bfgs_b, mma, tao

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import helmholtz_filter

from _set_up import set_up

mbb = set_up("mbb", "--quick")


def filtered_mbb(cells):
    mesh = mbb.make_mesh(cells)
    rho = Function(FunctionSpace(mesh, "DG", 0)).assign(0.5)
    with problems.taping():
        return ReducedFunctional(
            mbb.compliance(helmholtz_filter(rho, mbb.RADIUS), mesh), Control(rho)
        )


def cantilever_case(n):
    return lambda n=n: problems.cantilever(n).rf, (-1, 1), 0.0, vmpt.LBFGS(vmpt.H1(0.02))


CASES = {
    "cantilever-32": cantilever_case(32),
    "cantilever-64": cantilever_case(64),
    "cantilever-128": cantilever_case(128),
    "poisson": (lambda n=128: problems.poisson_control(n).rf, (0, 0.5), None, None),
    "mbb": (lambda n=40: filtered_mbb(n), (0, 1), 0.5, None),
}


def run_vmpt(rf, case, options=None):
    constraints = None if case.mean is None else vmpt.Mean(case.mean)
    options = {"cache": False, "error_on_nonconvergence": False, **(options or {})}
    return problems.run(
        rf, options, bounds=case.bounds, constraints=constraints, metric=case.metric
    )


OPTIMISERS = {"VMPT": run_vmpt, "L-BFGS-B": l_bfgs_b, "TAO": tao, "MMA": mma}


def traced(optimiser, rf, case, is_cached, goal, seconds):
    trace = Trace(case, goal, seconds)
    rf.eval_cb_post = trace.note
    with contextlib.suppress(Enough, PETSc.Error):  # PETSc wraps what a callback raises.
        optimiser(vmpt.CachedReducedFunctional(rf) if is_cached else rf, case)
    assert trace.is_over or optimiser is run_vmpt
    return trace


def compare(name, table, axes, patience):
    make, *setting = CASES[name]
    for is_cached in (True, False):  # Compile the kernels.
        for optimiser in (run_vmpt, tao):
            small = make(8)
            traced(optimiser, small, describe(small, *setting), is_cached, -np.inf, 0.3)
    rf = make()
    case = describe(rf, *setting)
    optimum = run_vmpt(rf, case, {"cache": True, "rtol": 1e-5, "maxiter": 400})
    case.multiplier, unit = optimum.multipliers[0] if optimum.multipliers else 0.0, None
    for is_cached in (True, False):
        for colour, (label, optimiser) in enumerate(OPTIMISERS.items()):
            limit = np.inf if unit is None else max(patience * unit / (4 if is_cached else 1), 10)
            trace = traced(
                optimiser, make(), case, is_cached, optimum.objective * (1 + 1e-4), limit
            )
            solves, seconds, values = np.array(trace.rows).T
            gaps, unit = np.minimum.accumulate(values) / optimum.objective - 1, unit or seconds[-1]
            over, kind = "" if trace.reached else "over ", "cached" if is_cached else "plain"
            figures = (f"{solves[-1]:.0f}", f"{seconds[-1]:.1f}", f"{seconds[-1] / unit:.1f}")
            table.row(name, label, kind, *(over + figure for figure in figures), f"{gaps[-1]:.0e}")
            style = {"color": f"C{colour}", "linestyle": "-" if is_cached else ":"}
            axes[0].semilogy(solves, gaps.clip(1e-5), label=f"{label}, {kind}", **style)
            axes[1].loglog(seconds, gaps.clip(1e-5), **style)
    axes[0].set(title=name, xlabel="state solves")
    axes[1].set(xlabel="seconds")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--patience", type=float, default=17)
    parser.add_argument("--output", type=Path, default=Path("output/peers"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    table = Table(
        "Until a feasible j is within 1e-4 of the optimum",
        *("problem", "optimiser", "functional", "state solves", "seconds", "× VMPT", "j/j* - 1"),
    )
    figure = Figure(figsize=(max(3 * len(args.cases), 8), 5.5), layout="constrained", dpi=90)
    axes = figure.subplots(2, len(args.cases), squeeze=False, sharey=True)
    for name, column in zip(args.cases, axes.T, strict=True):
        compare(name, table, column, args.patience)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.supylabel("best feasible j/j* - 1")
    figure.savefig(args.output / "peers.png")
    (args.output / "peers.md").write_text("\n".join(table.lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
