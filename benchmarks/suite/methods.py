"""VMPT and its peers. Each runs on `Arrays` until it ends or the trace stops it.

L-BFGS-B runs as SciPy sets it up. TAO and ROL work in the lumped L² norm, with 100 pairs.
"""

from unittest.mock import patch

import mmapy
import numpy as np
import scipy.optimize
from firedrake.adjoint import *
from petsc4py import PETSc

import firedrake_vmpt as vmpt

from .trace import FEASIBLE, flat


def default(arrays, metric=None, **options):
    problem, trace, pending = arrays.problem, arrays.trace, []

    def note_value(value, controls):
        if problem.limits:  # Only the callback knows whether a point is feasible.
            trace.solves += 1
            pending.append(trace.solves)
        else:
            trace.note_value(np.inf if arrays.is_tangled(flat(controls)) else value / arrays.first)

    def note_derivative(_, derivative, __):
        trace.note_derivative()
        return derivative

    def note_iterate(iteration):
        if problem.limits:
            trace.solves -= 1
            is_feasible = max(iteration.violations) <= FEASIBLE
            trace.note_value(iteration.objective / arrays.first if is_feasible else np.inf)

    rf = ReducedFunctional(
        problem.rf.functional,
        problem.rf.controls,
        tape=problem.rf.tape,
        eval_cb_post=note_value,
        derivative_cb_post=note_derivative,
    )
    for control, value in zip(rf.controls, arrays.controls(arrays.start), strict=True):
        control.update(value)
    quiet = {"disp": False, "self_check": False, "error_on_nonconvergence": False}
    return minimize(
        rf,
        method="VMPT",
        metric=metric,
        bounds=problem.bounds and [list(side) for side in zip(*problem.bounds, strict=True)],
        constraints=[vmpt.Limit(limit, at_most=1) for limit in problem.limits],
        callback=note_iterate,
        options=quiet | options,
        full_output=True,
    )[1]


def l_bfgs_b(arrays, roots=1.0, **options):
    def evaluate(y):
        value, derivative = arrays.both(y / roots)
        return value, derivative / roots

    scipy.optimize.minimize(
        evaluate,
        arrays.start * roots,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(arrays.lower * roots, arrays.upper * roots),
        options={"ftol": 0, "gtol": 0} | options,
    )


def reference(arrays):
    """A long run whose only purpose is a good value of the optimum."""
    if arrays.problem.is_shape:  # L-BFGS-B tangles the mesh.
        default(arrays, vmpt.LBFGS(vmpt.Shape(), memory=100))
        return
    widths = arrays.upper - arrays.lower
    roots = np.sqrt(arrays.volumes) / np.where(np.isfinite(widths), widths, 1.0)
    l_bfgs_b(arrays, roots, maxcor=100, ftol=1e-10)


def tao(arrays):
    roots = np.sqrt(arrays.volumes)
    y, lower, upper = (
        PETSc.Vec().createWithArray(np.clip(roots * v, PETSc.NINFINITY, PETSc.INFINITY))
        for v in (arrays.start, arrays.lower, arrays.upper)
    )

    def evaluate(_, at, into):
        value, derivative = arrays.both(at.array_r / roots)
        into.array[:] = derivative / roots
        return value

    solver = PETSc.TAO().create(PETSc.COMM_SELF)
    solver.setOptionsPrefix("suite_")
    PETSc.Options()["suite_tao_bqnls_mat_lmvm_hist_size"] = 100
    solver.setType("bqnls")
    solver.setObjectiveGradient(evaluate, y.duplicate())
    solver.setVariableBounds((lower, upper))
    solver.setTolerances(0, 0, 0)
    solver.setFromOptions()
    solver.solve(y)


def rol(arrays):
    import ROL  # Only this peer needs pyroltrilinos.
    from ROL.numpy_vector import NumpyVector

    roots = np.sqrt(arrays.volumes)

    def vector(values):
        new = NumpyVector(len(roots))
        new.data[:] = roots * values
        return new

    class Objective(ROL.Objective):
        at = None

        def value(self, y, _):
            if not np.array_equal(y.data, self.at):
                self.at, self.slope = y.data.copy(), None
                self.found = arrays.value(y.data / roots)
            return self.found

        def gradient(self, into, y, _):
            self.value(y, _)
            if self.slope is None:
                self.slope = arrays.derivative() / roots
            into.data[:] = self.slope

    settings = {
        "General": {"Secant": {"Type": "Limited-Memory BFGS", "Maximum Storage": 100}},
        "Step": {
            "Type": "Line Search",
            "Line Search": {"Descent Method": {"Type": "Quasi-Newton Method"}},
        },
        "Status Test": {"Gradient Tolerance": 0.0, "Step Tolerance": 0.0, "Iteration Limit": 1000},
    }
    # ROL keeps no reference to any of these.
    y, lower, upper = vector(arrays.start), vector(arrays.lower), vector(arrays.upper)
    bounds = ROL.Bounds(lower, upper, 1.0) if arrays.problem.bounds else None
    objective, parameters = Objective(), ROL.ParameterList(settings, "Parameters")
    problem = ROL.OptimizationProblem(objective, y, bnd=bounds)
    ROL.OptimizationSolver(problem, parameters).solve()


def _dual_subproblem(m, n, _, low, high, least, most, p0, q0, p, q, a0, a, b, c, d):
    """Solve MMA's subproblem by its dual. mmapy's interior point method outlasts these states."""

    def primal(multipliers):
        left = np.sqrt(p0 + p.T @ multipliers)
        right = np.sqrt(q0 + q.T @ multipliers)
        x = np.clip((left * low + right * high) / (left + right), least, most)
        return x, np.maximum(multipliers - c, 0) / d

    def negative_dual(values):
        multipliers = values[:, None]
        x, y = primal(multipliers)
        excess = p @ (1 / (high - x)) + q @ (1 / (x - low)) - y - b
        value = np.sum(p0 / (high - x) + q0 / (x - low)) + np.sum(c * y + d * y**2 / 2)
        return -value - np.sum(multipliers * excess), -excess[:, 0]

    options = {"ftol": 0, "gtol": 1e-7}
    found = scipy.optimize.minimize(
        negative_dual, np.zeros(m), jac=True, bounds=[(0, None)] * m, options=options
    )
    return primal(found.x[:, None])[0], *[None] * 8


@patch("mmapy.mma.subsolv", _dual_subproblem)
def mma(arrays, move=0.2):
    """Svanberg's method, with this move limit. It needs bounds."""
    count = max(len(arrays.limits), 1)
    lower, upper = arrays.lower[:, None], arrays.upper[:, None]
    x = previous = earlier = arrays.start[:, None]
    low, high, ones = lower, upper, np.ones((count, 1))
    excess, rows = -ones, np.zeros((count, len(x)))
    for iteration in range(1, 10**6):
        value, derivative = arrays.both(x[:, 0])
        for number, limit in enumerate(arrays.limits):
            excess[number] = 10 * (limit(arrays.controls(x[:, 0])) - 1)
            rows[number] = 10 * flat(limit.derivative())
        # Svanberg advises values of j and of the limits between 1 and 100.
        new, *_, low, high = mmapy.mmasub(
            count, len(x), iteration, x, lower, upper, previous, earlier,
            100 * value, 100 * derivative[:, None], excess, rows, low, high,
            1.0, 0 * ones, 1e3 * ones, ones, move=move,
        )  # fmt: skip
        earlier, previous, x = previous, x, new


def mma_with_shorter_moves(arrays):
    """How often this reaches MMA's own design shows how much of that is chance."""
    mma(arrays, move=0.1)


PEERS = {"L-BFGS-B": l_bfgs_b, "TAO": tao, "ROL": rol, "MMA": mma}
