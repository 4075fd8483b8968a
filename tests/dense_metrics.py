"""Metrics written out as dense matrices, to compare with their formulas."""

import dataclasses

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from problems import *

from firedrake_vmpt.metrics.default import build_metric
from firedrake_vmpt.problem.assembly import Constraints
from firedrake_vmpt.problem.problem import TapedProblem
from firedrake_vmpt.subproblem.preconditioner import LinearAlgebra
from firedrake_vmpt.tape.model import Model
from firedrake_vmpt.tape.wrappers import Unwrapped


def dense(form, **keywords):
    return assemble(form, mat_type="aij", **keywords).petscmat[:, :]


def dense_metric(rf, metric, limits, pairs=()):
    model = Model(Unwrapped(rf), self_check=False)
    problem, x = TapedProblem(model, Constraints(model, None, limits["constraints"])), model.start()
    memory = dict(zip(("steps", "changes"), zip(*pairs, strict=True), strict=False))
    chosen = build_metric(problem, metric, None, x, {}, LinearAlgebra())
    operator = dataclasses.replace(chosen.stack, memories={"LBFGS": memory}).operator(chosen.start)
    return np.array([operator(unit) for unit in np.eye(len(x))])
