"""Meshes of several kinds, and a problem that can be posed in any space on them."""

from xml.etree import ElementTree

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from problems import taping
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

QUICK = {"disp": False, "self_check": False}
POINTS = [[0.1, 0.2], [0.45, 0.6], [0.9, 0.3], [0.7, 0.8], [0.72, 0.81]]


def square(**keywords):
    return UnitSquareMesh(3, 4, **keywords)


def mapped(mesh, degree, position):
    position = as_vector(position(*SpatialCoordinate(mesh)))
    space = VectorFunctionSpace(mesh, "CG", degree, dim=len(position))
    return Mesh(Function(space).interpolate(position))


def curved(**keywords):
    return mapped(square(**keywords), 2, lambda x, y: [x, y * (1 + x * x)])


def immersed(**keywords):
    return mapped(square(**keywords), 1, lambda x, y: [x, y, x * y])


def extruded(**keywords):
    return ExtrudedMesh(UnitIntervalMesh(4, **keywords), 2, layer_height=[0.2, 0.5])


def target_at(point, shape):
    """A field that every space of the table holds, if it has values inside the cells."""
    if shape == (2,):
        return np.array([0.3, 0.8])
    factors = {(): 1.0, (4,): [1, 0.9, 0.8, 0.7], (2, 2): [[1, 0.8], [0.8, 0.9]]}[shape]
    return np.multiply.outer(point[..., 0], factors)


def target_in(space):
    shape, x = space.value_shape, SpatialCoordinate(space.mesh())
    factors = Constant(target_at(np.ones(1), shape))
    return Function(space).interpolate(factors if shape == (2,) else factors * x[0])


def misfit(control):
    """The weight keeps a fitted metric from solving this in one step."""
    space = control.function_space()
    gap, x = control - target_in(space), SpatialCoordinate(space.mesh())
    density = (1 + 9 * x[0]) * inner(gap, gap)
    if space.ufl_element().family() == "HDiv Trace":
        return density * ds + avg(density) * dS
    return density * dx


def problem_in(space):
    control = Function(space, name="ρ φ")
    form = misfit(control)
    with taping():
        return ReducedFunctional(assemble(form), Control(control))


def last_grid(path):
    """Read with VTK, and return the points and the arrays by name."""
    reader = vtkXMLGenericDataObjectReader()
    file = path.parent / list(ElementTree.parse(path).iter("DataSet"))[-1].get("file")
    reader.SetFileName(str(file))
    reader.Update()
    grid, data = reader.GetOutput(), reader.GetOutput().GetPointData()
    arrays = [data.GetArray(index) for index in range(data.GetNumberOfArrays())]
    return vtk_to_numpy(grid.GetPoints().GetData()), {a.GetName(): vtk_to_numpy(a) for a in arrays}


def stop_at(index):
    def stop(iteration):
        if iteration.index == index:
            raise StopIteration

    return stop
