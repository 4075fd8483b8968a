"""Volumes, and the part of them that each degree of freedom stands for."""

import numbers
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl

from ..linalg.layout import Array
from .controls import Field
from .elements import (
    components_of,
    discontinuous_scalars,
    fills_cells,
    is_on_facets,
    point_values,
    unshaped,
)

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


def extent(mesh: fd.MeshGeometry) -> float:
    """Return the longest side of the box around a mesh."""
    coordinates = mesh.coordinates.dat.data_ro
    highest = np.max(mesh.comm.allgather(coordinates.max(axis=0, initial=-np.inf)), axis=0)
    lowest = np.min(mesh.comm.allgather(coordinates.min(axis=0, initial=np.inf)), axis=0)
    return float(np.max(highest - lowest))


def integral(
    space: fd.FunctionSpace, integrand: ufl.classes.Expr, measure: ufl.Measure | None = None
) -> ufl.Form:
    """Integrate over ``measure``, or wherever the space has values: its cells or its facets.

    On an interior facet, the two sides are averaged.
    """
    form = integrand * (_own_measure(space) if measure is None else measure)
    return ufl.Form(
        [
            part.reconstruct(integrand=fd.avg(part.integrand()))
            if part.integral_type().startswith("interior_facet")
            else part
            for part in form.integrals()
        ]
    )


def mass_diagonal(field: Field, weight: Weight) -> Array:
    product = fd.inner(fd.TrialFunction(field.space), fd.TestFunction(field.space))
    form = integral(field.space, as_coefficient(weight) * product)
    return field.read(fd.assemble(form, diagonal=True))


def lumped(field: Field, weight: Weight = 1.0) -> Array:
    """Return the diagonal of the mass matrix. For point values, it is scaled to the same total."""
    if field.is_global:
        total = float(weight) if field.space is None else volume(field.mesh, weight)
        return np.full(field.size, total)
    # Row sums would do for P1, but vanish at the vertices of P2 triangles.
    diagonal = mass_diagonal(field, weight)
    space = field.space
    if point_values(space) is None or not fills_cells(space):
        return diagonal
    total = field.mesh.comm.allreduce(diagonal @ unit_values(field) ** 2)
    return diagonal * (space.value_size * volume(field.mesh, weight) / total)


def lumping_density(field: Field) -> ufl.classes.Expr:
    """Return the g for which ∫ g·φᵢ is `lumped`. It still is when the mesh has moved.

    In each cell, g = M⁻¹·diag(M) but for a factor, with that cell's mass matrix M.
    """
    space = field.space
    density = fd.Constant(np.ones(space.value_shape))
    if not field.is_global and fills_cells(space):
        element = fd.BrokenElement(unshaped(space))
        cells = fd.FunctionSpace(field.mesh, element)
        mass = fd.TrialFunction(cells) * fd.TestFunction(cells) * fd.dx
        scalar = fd.Function(cells)
        options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}
        fd.solve(
            fd.assemble(mass), scalar, fd.assemble(mass, diagonal=True), solver_parameters=options
        )
        density = scalar * density
    moments = fd.assemble(integral(space, fd.inner(density, fd.TestFunction(space))))
    totals = field.mesh.comm.allreduce(np.array([lumped(field).sum(), field.read(moments).sum()]))
    return fd.Constant(totals[0] / totals[1]) * density


def unit_values(field: Field) -> Array:
    """Return the entries that stand for 1. Crouzeix-Raviart's are integrals over one point."""
    if field.is_global or field.space.ufl_element().family() == "Bernstein":
        return np.ones(field.size)
    nodes = point_values(field.space)
    if nodes is not None and np.allclose(nodes[1], 1.0):
        return np.ones(field.size)
    return entries_for(field, fd.Constant(np.ones(field.space.value_shape)))


def entries_for(field: Field, expression: ufl.classes.Expr) -> Array:
    """Return the entries that stand for an expression, whatever the degrees of freedom are."""
    try:
        return field.read(fd.Function(field.space).interpolate(expression))
    except NotImplementedError:  # An enriched element may have no dual basis.
        return field.read(fd.project(expression, field.space))


def filling_cells(function: fd.Function) -> fd.Function:
    """Return the function, or its mean on each cell if it has values only on facets or points."""
    space = function.function_space()
    if fills_cells(space):
        return function
    cells = discontinuous_scalars(space.mesh())
    shape = space.value_shape
    test = fd.TestFunction(cells)
    one = fd.Function(fd.FunctionSpace(space.mesh(), unshaped(space))).assign(1.0)
    total, *sums = (
        fd.assemble(integral(space, part * test)).dat.data_ro
        for part in (one, *components_of(function))
    )
    element = fd.TensorElement(cells.ufl_element(), shape=shape) if shape else cells.ufl_element()
    means = fd.Function(fd.FunctionSpace(space.mesh(), element), name=function.name())
    means.dat.data_wo[...] = (np.array(sums) / total).T.reshape(means.dat.data_wo.shape)
    return means


def _own_measure(space: fd.FunctionSpace) -> ufl.Measure:
    mesh = space.mesh()
    if not is_on_facets(space):
        return fd.dx(mesh)
    if mesh.extruded:
        sides = fd.ds_v(mesh) + fd.dS_v(mesh) + fd.dS_h(mesh)
        return sides if mesh.extruded_periodic else sides + fd.ds_t(mesh) + fd.ds_b(mesh)
    return fd.ds(mesh) + fd.dS(mesh)
