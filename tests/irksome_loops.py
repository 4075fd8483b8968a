"""Checks the cache on Irksome's steppers. Irksome changes UFL, so it has a process of its own."""

import irksome
from firedrake import *
from loop_checks import assert_right, left_over
from loops import Loop

import firedrake_vmpt as vmpt


class Stepped(Loop):
    """A nonlinear diffusion by one of Irksome's steppers."""

    def __init__(self, tableau, stage_type):
        mesh, self.steps = UnitSquareMesh(3, 3), 3
        space, reals = FunctionSpace(mesh, "CG", 1), irksome.MeshConstant(mesh)
        self.controls, self.u = [Function(space).assign(1.0)], Function(space)
        self.time, self.dt, u, v = (
            reals.Constant(0),
            reals.Constant(0.1),
            self.u,
            TestFunction(space),
        )
        spread = self.controls[0] * inner(grad(u), grad(v))
        form = (irksome.Dt(u) * v + spread + (u**3 - 9 * self.time) * v) * dx
        keywords = {"bcs": DirichletBC(space, 0, 1), "stage_type": stage_type}
        self.stepper = irksome.TimeStepper(form, tableau, self.time, self.dt, u, **keywords)

    def run(self, steps):
        self.u.assign(0.0)
        for step in steps:
            self.time.assign(step * float(self.dt))
            self.stepper.advance()
        return assemble(self.u**2 * dx)


for tableau, stage_type in [(irksome.RadauIIA(2), "deriv"), (irksome.Alexander(), "dirk")]:
    loop = Stepped(tableau, stage_type)
    cached = vmpt.CachedReducedFunctional(loop.record())
    assert left_over(cached) <= {"DirichletBCBlock", "SubfunctionBlock", "FunctionMergeBlock"}
    assert_right(cached, loop)
    print(stage_type, "agrees")
