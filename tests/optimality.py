"""Checks of a result that use plain pyadjoint and SciPy, and nothing of the optimiser."""

import numpy as np
import scipy.optimize
from firedrake import *


def gathered(function):
    """Return all entries, with one row for each node."""
    return np.concatenate(function.comm.allgather(function.dat.data_ro))


def node_volumes(control):
    scalars = FunctionSpace(
        control.function_space().mesh(),
        control.ufl_element().family(),
        control.ufl_element().degree(),
    )
    return gathered(assemble(TestFunction(scalars) * dx))


def mean(control):
    volumes = node_volumes(control)
    return volumes @ gathered(control) / volumes.sum()


def frank_wolfe_gap(rf, control, bounds=None, at_most=False):
    """Return max ⟨j', φ - ψ⟩ over the ψ with φ's means. It is zero just at a stationary point.

    ψ lies within ``bounds`` or, without them, on the simplex.
    """
    rf(control)
    gradient, x, volumes = gathered(rf.derivative()), gathered(control), node_volumes(control)
    scale = np.abs(gradient).max()
    if bounds is None:
        phases = x.shape[1]
        rows = scipy.sparse.vstack(
            [
                scipy.sparse.csr_array(np.kron(volumes / volumes.mean(), np.eye(phases)[:-1])),
                scipy.sparse.kron(scipy.sparse.eye_array(len(x)), np.ones((1, phases))),
            ]
        )
    else:
        rows = volumes[None] / volumes.mean()
    kind = "ub" if at_most else "eq"
    conditions = {f"A_{kind}": rows, f"b_{kind}": rows @ x.ravel()}
    best = scipy.optimize.linprog(gradient.ravel() / scale, bounds=bounds or (0, 1), **conditions)
    return gradient.ravel() @ x.ravel() - scale * best.fun


def projected_gradient(rf, control, lower=-np.inf, upper=np.inf):
    """Return the largest nodal value of j' that no bound holds against, for each unit of volume."""
    rf(control)
    gradient, x = gathered(rf.derivative()) / node_volumes(control), gathered(control)
    held = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
    return np.abs(gradient * ~held).max()
