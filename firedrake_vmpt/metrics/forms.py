"""The matrices of the L², H¹ and Euclidean metrics on one field, and of all together."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

from ..fem.controls import ControlSpace, Field
from ..fem.elements import has_gradient
from ..fem.measures import Weight, as_coefficient, integral, is_zero, length_scale, lumped
from ..linalg.layout import EPSILON, Array, owned_rows
from ..linalg.operator import SparseMatrix
from .kinds import H1, L2, Euclidean


def is_continuous(space: fd.FunctionSpace) -> bool:
    return space.ufl_element() in ufl.H1


def sobolev_form(space: fd.FunctionSpace, weight: Weight, l2: Weight) -> ufl.Form:
    p, y = fd.TrialFunction(space), fd.TestFunction(space)
    integrand = as_coefficient(l2) * fd.inner(p, y)
    if not is_zero(weight) and has_gradient(space):
        integrand += as_coefficient(weight) * fd.inner(fd.grad(p), fd.grad(y))
    return integral(space, integrand)


def assembled(form: ufl.Form) -> PETSc.Mat:
    return fd.assemble(form, mat_type="aij").petscmat


def field_block(field: Field, metric: L2 | H1 | Euclidean, name: str) -> PETSc.Mat | Array:
    """Return the metric's matrix on the field, or its diagonal if that is all there is."""
    if isinstance(metric, Euclidean):
        return np.full(field.size, float(metric.weight))
    weight, l2 = (metric.weight, metric.l2) if isinstance(metric, H1) else (0, metric.weight)
    if field.is_global:
        return lumped(field, weight if is_zero(l2) else l2)
    if is_zero(l2) and not has_gradient(field.space):
        raise ValueError(
            f"The metric {metric!r} is zero on {name}, which is constant on each cell (DG0), or "
            "has values only on facets or at points. Use L2() for it, or a continuous space."
        )
    if isinstance(metric, L2) and metric.lumped:
        return lumped(field, l2)
    if is_zero(l2) and not is_continuous(field.space):
        l2 = as_coefficient(weight) / fd.Constant(length_scale(field.mesh) ** 2)
    return assembled(sobolev_form(field.space, weight, l2))


def block_diagonal(
    space: ControlSpace, blocks: Sequence[tuple[slice, PETSc.Mat | Array]]
) -> SparseMatrix:
    """Join one matrix or diagonal for each run of entries, in order, and free the matrices."""
    layout, rows = space.layout, []
    for entries, block in blocks:
        first = layout.start + entries.start
        if isinstance(block, PETSc.Mat):
            local, ranges = _significant_rows(block), np.array(block.getOwnershipRanges())
            block.destroy()  # Its assembler would keep it until the next full collection.
            owners = np.searchsorted(ranges, local.indices, side="right") - 1
            columns = local.indices + (space.comm.allgather(first) - ranges[:-1])[owners]
            pieces = (local.data, columns, local.indptr)
        else:
            pieces = (block, first + np.arange(len(block)), np.arange(len(block) + 1))
        shape = (entries.stop - entries.start, layout.global_size)
        rows.append(scipy.sparse.csr_array(pieces, shape=shape))
    joined = scipy.sparse.vstack(rows, format="csr")
    joined.eliminate_zeros()
    return SparseMatrix(layout, layout.matrix(joined))


def _significant_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """Return this rank's rows, without the entries that are only rounding.

    Edges at right angles have no coupling in H¹. On a box of tetrahedra, what rounding leaves of
    these zeros would make up 40% of the matrix. One limit for all rows keeps the symmetry.
    """
    diagonal = matrix.getDiagonal()
    diagonal.abs()
    rows, limit = owned_rows(matrix), 16 * EPSILON * diagonal.min()[1]
    rows.data[(-limit < rows.data) & (rows.data < limit)] = 0.0
    rows.eliminate_zeros()
    return rows
