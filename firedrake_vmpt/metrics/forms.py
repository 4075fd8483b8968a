"""The matrices of the L², H¹ and Euclidean metrics on one field."""

import numbers
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ..linalg.layout import Array
from ..tape.controls import ControlSpace, Field
from .kinds import H1, L2, Euclidean, is_zero


def volume(mesh: Any, weight: Any = 1.0) -> float:
    return float(fd.assemble(as_coefficient(weight) * fd.dx(mesh)))


def length_scale(mesh: Any) -> float:
    """Return |Ω|^(1/d)."""
    return volume(mesh) ** (1 / max(mesh.topological_dimension, 1))


def as_coefficient(weight: Any) -> Any:
    """Keep numbers out of forms, so that one compiled kernel serves all weights."""
    return fd.Constant(float(weight)) if isinstance(weight, numbers.Real) else weight


def is_continuous(space: Any) -> bool:
    return space.ufl_element() in ufl.H1


def is_piecewise_constant(space: Any) -> bool:
    return space.ufl_element().embedded_superdegree == 0


def sobolev_form(space: Any, weight: Any, l2: Any) -> ufl.Form:
    p, y = fd.TrialFunction(space), fd.TestFunction(space)
    integrand = as_coefficient(l2) * fd.inner(p, y)
    if not is_zero(weight) and not is_piecewise_constant(space):
        integrand += as_coefficient(weight) * fd.inner(fd.grad(p), fd.grad(y))
    return integrand * fd.dx


def assembled(form: ufl.Form) -> PETSc.Mat:
    return fd.assemble(form, mat_type="aij").petscmat


def field_block(field: Field, metric: L2 | H1 | Euclidean, name: str) -> PETSc.Mat | Array:
    """Return the metric's matrix on the field, or its diagonal if that is all there is."""
    if isinstance(metric, Euclidean):
        return np.full(field.size, float(metric.weight))
    weight, l2 = (metric.weight, metric.l2) if isinstance(metric, H1) else (0, metric.weight)
    if field.is_global:
        weight = weight if is_zero(l2) else l2
        total = float(weight) if field.space is None else volume(field.mesh, weight)
        return np.full(field.size, total)
    if is_zero(l2) and is_piecewise_constant(field.space):
        raise ValueError(
            f"The metric {metric!r} is zero on {name}, which is constant on each cell (DG0). "
            "Use L2() for it, or a continuous space."
        )
    if isinstance(metric, L2) and metric.lumped:
        return _lumped(field, l2)
    if is_zero(l2) and not is_continuous(field.space):
        l2 = as_coefficient(weight) / fd.Constant(length_scale(field.mesh) ** 2)
    return assembled(sobolev_form(field.space, weight, l2))


def lumped_mass(space: ControlSpace) -> Array:
    return np.concatenate([field_block(field, L2(lumped=True), "") for field in space.fields])


def _lumped(field: Field, weight: Any) -> Array:
    # Row sums would do for P1, but vanish at the vertices of P2 triangles.
    diagonal = field.read(fd.assemble(sobolev_form(field.space, 0, weight), diagonal=True))
    total = field.mesh.comm.allreduce(diagonal.sum())
    return diagonal * (field.space.value_size * volume(field.mesh, weight) / total)
