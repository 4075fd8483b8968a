"""A small plate, and ways of taping it that pyadjoint replays wrongly."""

import pytest
from firedrake import *
from firedrake.adjoint import *
from problems import taping

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
SHORT = {"maxiter": 2, "error_on_nonconvergence": False, "self_check": True}


class Plate:
    """The pieces of the models, each of which maps this and the control to a state."""

    def __init__(self):
        self.mesh = UnitSquareMesh(4, 3)
        self.V = FunctionSpace(self.mesh, "CG", 1)
        self.p, self.v = TrialFunction(self.V), TestFunction(self.V)
        self.one, self.rate = Constant(1.0), Constant(0.3)

    def field(self, height):
        function, (x, y) = Function(self.V), self.mesh.coordinates.dat.data_ro.T
        function.dat.data[:] = 1 + height * (0.2 + x * x + y / 2)
        return function

    def heat(self, conductivity, u):
        return conductivity * inner(grad(u), grad(self.v)) * dx

    def step(self, conductivity, u):
        return u * self.v * dx + self.heat(self.rate * conductivity, u)

    def side(self, value=0, marker=1):
        return DirichletBC(self.V, value, marker)

    def linear(self, a, load, u, bcs, solver_parameters=None, **keywords):
        problem = LinearVariationalProblem(a, load, u, bcs, **keywords)
        return LinearVariationalSolver(problem, solver_parameters=solver_parameters)

    def j(self, model, m):
        return assemble((model(self, m) - self.rate) ** 2 * m * dx)

    def record(self, model):
        m = self.field(0.1)
        with taping():
            control = Control(m)
            return ReducedFunctional(self.j(model, m), control)

    def assert_right(self, rf, model, orders=3):
        point, direction, h = self.field(0.8), self.field(-0.6), 2e-3
        low, middle, high = (
            float(self.j(model, Function(self.V).assign(point + k * h * direction)))
            for k in (-1, 0, 1)
        )
        assert rf(point) == pytest.approx(middle, rel=1e-8)
        slope = assemble(action(rf.derivative(), direction))
        assert slope == pytest.approx((high - low) / (2 * h), rel=1e-4)
        if orders == 3:
            curvature = assemble(action(rf.hessian(direction), direction))
            assert curvature == pytest.approx((high - 2 * middle + low) / h**2, rel=2e-3)


def solver_object_in_place(s, m):
    u = Function(s.V)
    solver = s.linear(s.step(m, s.p), (u + m) * s.v * dx, u, s.side(1.5))
    for _ in range(3):
        solver.solve()
    return u


def controlled_corner(s, m):
    u = Function(s.V)
    solve(s.heat(m, u) - m * s.v * dx == 0, u, [s.side(m), s.side(m, 4), s.side(0.2, 3)])
    return u


def solver_object(s, m, **keywords):
    u = Function(s.V)
    s.linear(s.heat(m, s.p), m * s.v * dx, u, s.side(), **keywords).solve()
    return u
