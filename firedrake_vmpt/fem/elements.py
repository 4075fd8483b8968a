"""What the degrees of freedom of a finite element space mean."""

from functools import cache, reduce

import FIAT
import finat
import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import create_element
from finat.finiteelementbase import FiniteElementBase
from finat.quadrature import make_quadrature

from ..linalg.layout import Array

ON_FACETS = ("HDiv Trace", "Boundary Quadrature")
# A basis function that falls below zero at all falls much further than this.
TABULATION_ERROR = 1e-10


def scalar_element(space: fd.FunctionSpace) -> FiniteElementBase:
    """Return the element of which a vector or tensor space holds one copy for each component."""
    return getattr(space.finat_element, "base_element", space.finat_element)


def unshaped(space: fd.FunctionSpace) -> fd.FiniteElement:
    element = space.ufl_element()
    return element.sub_elements[0] if space.value_shape else element


def is_on_facets(space: fd.FunctionSpace) -> bool:
    return space.ufl_element().family() in ON_FACETS


def fills_cells(space: fd.FunctionSpace) -> bool:
    """Tell whether the functions have a value at every point of a cell."""
    return not is_on_facets(space) and space.ufl_element().family() != "Quadrature"


def has_gradient(space: fd.FunctionSpace) -> bool:
    """Tell whether the functions can have a gradient other than zero inside a cell."""
    return fills_cells(space) and space.ufl_element().embedded_superdegree > 0


def point_values(space: fd.FunctionSpace) -> tuple[Array, Array] | None:
    """Return reference points and weights, if each degree of freedom is a weighted point value."""
    return _point_values(space.ufl_element())


@cache
def _point_values(described: finat.ufl.FiniteElementBase) -> tuple[Array, Array] | None:
    element = create_element(described)
    scalar = getattr(element, "base_element", element)
    if scalar.mapping != "affine" or scalar.value_shape or not _in_fiat(scalar).is_nodal():
        return None
    nodes = _in_fiat(scalar).dual_basis()
    if any(len(node.pt_dict) != 1 or node.deriv_dict for node in nodes):
        return None
    terms = [(point, term[0][0]) for node in nodes for point, term in node.pt_dict.items()]
    return np.array([point for point, _ in terms]), np.array([weight for _, weight in terms])


def can_overshoot(space: fd.FunctionSpace) -> bool:
    """Tell whether a function of a nodal space can leave the range of its values at the nodes."""
    described = space.ufl_element()
    element = scalar_element(space)
    if described.embedded_superdegree == 0 or "Quadrature" in described.family():
        return False
    if is_on_facets(space):
        return described.embedded_superdegree > 1 or described.variant() != "equispaced"
    points = np.vstack([element.cell.get_vertices(), sample_points(space)])
    return bool(basis_at(space, points).min() < -TABULATION_ERROR)


def sample_points(space: fd.FunctionSpace) -> Array:
    """Return reference points whose values determine a function on its cell."""
    degree = 2 * space.ufl_element().embedded_superdegree + 2
    return np.array(make_quadrature(scalar_element(space).cell, degree).point_set.points)


def basis_at(space: fd.FunctionSpace, points: Array) -> Array:
    """Return the reference basis of the `scalar_element`, by function, component and point."""
    return _in_fiat(scalar_element(space)).tabulate(0, points)[(0,) * points.shape[1]]


def _in_fiat(element: FiniteElementBase) -> FIAT.FiniteElement:
    """FInAT's own conversion fails on hexahedra, whose elements have three factors."""
    if isinstance(element, finat.FlattenedDimensions):
        return _in_fiat(element.product)
    if isinstance(element, finat.TensorProductElement):
        return reduce(FIAT.TensorProductElement, map(_in_fiat, element.factors))
    return element.fiat_equivalent


def stored_components(space: fd.FunctionSpace) -> list[int]:
    """Return the stored component of each of a value's. A symmetric tensor stores fewer."""
    element = space.ufl_element()
    if isinstance(element, finat.ufl.TensorElement) and element.symmetry():
        return list(element.flattened_sub_element_mapping())
    return list(range(space.value_size))


def components_of(expression: ufl.classes.Expr) -> list[ufl.classes.Expr]:
    return [expression[index] for index in np.ndindex(expression.ufl_shape)]


def in_shape(space: fd.FunctionSpace, components: list[ufl.classes.Expr]) -> ufl.classes.Expr:
    """Arrange one expression for each component in the shape of the space's values."""
    nested = components
    for length in space.value_shape[::-1]:
        nested = [nested[i : i + length] for i in range(0, len(nested), length)]
    return fd.as_tensor(nested[0]) if space.value_shape else nested[0]


def discontinuous_scalars(mesh: fd.MeshGeometry, degree: int = 0) -> fd.FunctionSpace:
    return fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree)


def discontinuous_space(space: fd.FunctionSpace, mesh: fd.MeshGeometry) -> fd.FunctionSpace:
    """Return a space on ``mesh`` that holds the polynomials of ``space``, with inner nodes."""
    scalars = discontinuous_scalars(mesh, space.ufl_element().embedded_superdegree)
    if not space.value_shape:
        return scalars
    return fd.TensorFunctionSpace(mesh, scalars.ufl_element(), shape=space.value_shape)
