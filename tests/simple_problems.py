"""Small problems without a state equation."""

from firedrake import *
from firedrake.adjoint import *
from problems import taping
from pyadjoint import AdjFloat

GO_ON = {"error_on_nonconvergence": False}


def of_numbers(formula, *start):
    numbers = [AdjFloat(value) for value in start]
    with taping():
        controls = [Control(number) for number in numbers]
        values = formula(*numbers)
    if isinstance(values, tuple):
        return [ReducedFunctional(value, controls) for value in values]
    return ReducedFunctional(values, controls)


class Square:
    def __init__(self):
        self.mesh = UnitSquareMesh(5, 4)
        self.V, self.cells = FunctionSpace(self.mesh, "CG", 1), FunctionSpace(self.mesh, "DG", 0)
        self.x, self.y = SpatialCoordinate(self.mesh)
        self.wave = Function(self.V).interpolate(sin(5 * self.x + 2 * self.y))

    def misfit(self, z):
        """It is least at the wave, and its curvature varies in space and with z."""
        return (1 + 30 * self.x**2) * ((z - self.wave) ** 2 + (z - self.wave) ** 4)
