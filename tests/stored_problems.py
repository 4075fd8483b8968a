"""The problems of the files in ``stored/``, which released versions wrote. They must not change."""

from firedrake import *
from firedrake.adjoint import *
from problems import taping

import firedrake_vmpt as vmpt


def plain():
    """A field and a number, with the default metric."""
    mesh = UnitIntervalMesh(7)
    (x,) = SpatialCoordinate(mesh)
    field = Function(FunctionSpace(mesh, "CG", 1), name="field")
    number = AdjFloat(0.0)
    with taping():
        controls = [Control(field), Control(number)]
        misfit = assemble((1 + 30 * x) * (field - x) ** 2 * dx + field**4 * dx)
        rf = ReducedFunctional(misfit + (number - 1) ** 4 + number**2, controls)
    return rf, {"bounds": [[0, None], [0.8, None]], "track": {"misfit": misfit}}


def with_terms():
    """A Maximum with an L1 term, and a constraint of each kind."""
    mesh = UnitIntervalMesh(8)
    (x,) = SpatialCoordinate(mesh)
    field = Function(FunctionSpace(mesh, "CG", 1), name="field")
    with taping():
        control = Control(field)
        square = Function(field.function_space()).interpolate(field + field**2)
        targets = (Constant(height) * x for height in (2.0, 0.5))
        cases = [assemble((1 + 30 * x) * (field - target) ** 2 * dx) for target in targets]
        worst = vmpt.Maximum([ReducedFunctional(case, control) for case in cases])
        size = ReducedFunctional(assemble(field**2 * dx), control)
    constraints = [
        vmpt.Mean(at_most=0.9),
        vmpt.Limit(size, at_most=0.45),
        vmpt.Pointwise(square, at_most=1.3),
        vmpt.Symmetric(lambda position: as_vector([1 - position[0]])),
    ]
    return worst, {"constraints": constraints, "nonsmooth": vmpt.L1(0.05)}


def shape():
    """A square that becomes the unit disc."""
    mesh = UnitSquareMesh(3, 3)
    mesh.coordinates.dat.data[:] -= 0.5
    move = Function(mesh.coordinates.function_space(), name="move")
    position = SpatialCoordinate(mesh)
    with taping():
        control = Control(move)
        mesh.coordinates.assign(mesh.coordinates + move)
        rf = ReducedFunctional(assemble((inner(position, position) - 1) * dx), control)
    return rf, {}


PROBLEMS = {"plain": plain, "with_terms": with_terms, "shape": shape}
