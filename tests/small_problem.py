"""One small problem with known answers, so that the tests of results and failures share kernels."""

from types import SimpleNamespace

from firedrake import *
from firedrake.adjoint import *
from problems import run, taping

import firedrake_vmpt as vmpt

FAST = {"self_check": False, "error_on_nonconvergence": False}


def fit(weight=1.0, mesh=None, other=1.0, name="m"):
    """min other·‖m - x‖² + weight·‖m‖², which is at m = x·other/(other + weight)."""
    mesh = mesh or UnitIntervalMesh(7)
    m, (x,) = Function(FunctionSpace(mesh, "CG", 1), name=name), SpatialCoordinate(mesh)
    weight, other = (Constant(w) if isinstance(w, float) else w for w in (weight, other))
    with taping() as tape:
        u = Function(m.function_space(), name="u").assign(2 * m)
        misfit, size = assemble((m - x) ** 2 * dx), assemble(m * m * dx)
        j = assemble((other * (m - x) ** 2 + weight * m * m) * dx)
        rf, limited = (ReducedFunctional(value, Control(m)) for value in (j, size))
    return SimpleNamespace(
        rf=rf, m=m, u=u, x=x, misfit=misfit, size=size, limited=limited, weight=weight, tape=tape
    )


def slowly(problem, options=None, **keywords):
    """Run with the bare L² metric, whose small first λ takes several steps."""
    return run(problem.rf, FAST | (options or {}), **{"metric": vmpt.L2()} | keywords)
