"""A problem with nonlinear constraints whose optima have closed forms."""

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from problems import taping


class Modes:
    """min ½‖f - target‖², with -u'' = f on the unit interval.

    The target is 3·s₁ + 2·s₂, where sₖ = √2·sin kπx. On a uniform mesh the sₖ are eigenvectors, so
    that the discrete answer is a·s₁ + b·s₂, with u = a·s₁/λ₁ + b·s₂/λ₂.
    """

    def __init__(self, n):
        mesh = UnitIntervalMesh(n)
        space, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        self.modes = [Function(space).interpolate(sin(Constant(k) * pi * x)) for k in (1, 2)]
        for mode in self.modes:
            mode /= norm(mode)
        self.eigenvalues = np.array([assemble(s.dx(0) ** 2 * dx) for s in self.modes])
        self.f, u, v = Function(space), Function(space), TestFunction(space)
        with taping():
            self.control = Control(self.f)
            a = TrialFunction(space).dx(0) * v.dx(0) * dx
            solve(a == self.f * v * dx, u, DirichletBC(space, 0, "on_boundary"))
            j = assemble((self.f - 3 * self.modes[0] - 2 * self.modes[1]) ** 2 / 2 * dx)
            self.rf = ReducedFunctional(j, self.control)
            self.ball = ReducedFunctional(assemble(self.f**2 * dx), self.control)
            self.state = ReducedFunctional(1e2 * assemble(u**2 * dx), self.control)
        self.weights = 1e2 / self.eigenvalues**2

    def answer(self, ball=0.0, state=0.0):
        """Return a and b for these multipliers, and the values of the two constraints there."""
        amplitudes = np.array([3, 2]) / (1 + 2 * ball + 2 * state * self.weights)
        return amplitudes, amplitudes @ amplitudes, self.weights @ amplitudes**2

    def error(self, control, amplitudes):
        a, b = map(Constant, amplitudes)
        return norm(control - a * self.modes[0] - b * self.modes[1])
