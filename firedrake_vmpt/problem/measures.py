"""Volumes, and the share of them that each degree of freedom stands for."""

import numbers
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl

from ..linalg.layout import Array
from ..tape.controls import Field

Weight: TypeAlias = float | ufl.classes.Expr


def is_zero(weight: Weight) -> bool:
    return isinstance(weight, numbers.Real | fd.Constant) and float(weight) == 0


def as_coefficient(weight: Weight) -> ufl.classes.Expr:
    """Keep numbers out of forms, so that one compiled kernel serves all weights."""
    return fd.Constant(float(weight)) if isinstance(weight, numbers.Real) else weight


def volume(mesh: fd.MeshGeometry, weight: Weight = 1.0) -> float:
    return float(fd.assemble(as_coefficient(weight) * fd.dx(mesh)))


def length_scale(mesh: fd.MeshGeometry) -> float:
    """Return |Ω|^(1/d)."""
    return float(volume(mesh) ** (1 / max(mesh.topological_dimension, 1)))


def lumped(field: Field, weight: Weight = 1.0) -> Array:
    """Return the diagonal of the mass matrix, scaled to the same total."""
    if field.is_global:
        total = float(weight) if field.space is None else volume(field.mesh, weight)
        return np.full(field.size, total)
    # Row sums would do for P1, but vanish at the vertices of P2 triangles.
    product = fd.inner(fd.TrialFunction(field.space), fd.TestFunction(field.space))
    diagonal = field.read(fd.assemble(as_coefficient(weight) * product * fd.dx, diagonal=True))
    total = field.mesh.comm.allreduce(diagonal.sum())
    return diagonal * (field.space.value_size * volume(field.mesh, weight) / total)
