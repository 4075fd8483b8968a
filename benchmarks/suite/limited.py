"""Filtered and projected densities, with one or several nonlinear limits."""

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from problems import taping

from firedrake_vmpt.design import heaviside, helmholtz_filter, plane_stress, simp

from .draws import Problem, nodes, stepper


def design(draw, mesh, start, model):
    """Return the problem whose j and limited values ``model`` gives for the projected density."""
    rho = Function(FunctionSpace(mesh, "DG", 0)).assign(start)
    radius, sharpness = draw.constant(0.2, 0.3), draw.constant(2, 6)
    with taping():
        control = Control(rho)
        j, *limited = model(heaviside(helmholtz_filter(rho, radius), sharpness))
        rf = ReducedFunctional(draw.between(1e-3, 1e3) * j, [control])
        limits = [ReducedFunctional(value, [control]) for value in limited]
    return Problem(rf, [(0.0, 1.0)], limits)


def spot(mesh, centre):
    """Return a weight that is concentrated around a point."""
    space = FunctionSpace(mesh, "CG", 1)
    return Function(space, val=np.exp(-((nodes(space) - centre) ** 2).sum(axis=1) / 0.01))


def beam():
    return RectangleMesh(20, 10, 2, 1, quadrilateral=True)


def random_load(draw, mesh):
    angle = draw.random.uniform(0.6, 2.5)
    centre = [draw.random.uniform(1.2, 2), draw.random.uniform(0, 1)]
    return spot(mesh, centre) * Constant([np.cos(angle), np.sin(angle)])


def compliance(mesh, density, load):
    space = VectorFunctionSpace(mesh, "CG", 1)
    u, v = Function(space), TestFunction(space)
    residual = inner(plane_stress(u, simp(density, void=1e-4)), grad(v)) - inner(load, v)
    stepper(residual * dx(degree=2), u, DirichletBC(space, 0, 1))()
    return assemble(inner(load, u) * dx(degree=2))


def volume(density):
    return assemble(density * dx(degree=2)) / 2


def cooling_fins(draw):
    """The coolest plate for a limit on its projected volume."""
    mesh, share = beam(), draw.between(0.25, 0.5)
    space = FunctionSpace(mesh, "CG", 1)
    heat, sink = draw.field(space, 1, 0.8), spot(mesh, [draw.random.uniform(0, 2), 0])

    def model(density):
        u, v = Function(space), TestFunction(space)
        residual = simp(density, void=1e-2) * inner(grad(u), grad(v)) + (1e3 * sink * u - heat) * v
        stepper(residual * dx(degree=2), u)()
        return assemble(heat * u * dx(degree=2)), volume(density) / share

    return design(draw, mesh, share, model)


def lightest_beam(draw):
    """The least volume for limits on the compliance under one to three loads."""
    mesh = beam()
    loads = [random_load(draw, mesh) for _ in range(draw.random.integers(1, 4))]

    def model(density):
        works = [compliance(mesh, density, load) for load in loads]
        return volume(density), *(work / (draw.between(0.5, 1.5) * float(work)) for work in works)

    return design(draw, mesh, 0.7, model)


def stiffest_beam(draw):
    """The least compliance under one load, with limits on the volume and under a second load."""
    mesh, share = beam(), draw.between(0.35, 0.55)
    first, second = random_load(draw, mesh), random_load(draw, mesh)

    def model(density):
        work = compliance(mesh, density, second)
        allowed = draw.between(0.3, 0.6) * float(work)
        return compliance(mesh, density, first), volume(density) / share, work / allowed

    return design(draw, mesh, share, model)


FAMILIES = (cooling_fins, lightest_beam, stiffest_beam)
