"""Inversions, controls and a shape on uniform meshes."""

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from problems import taping

from .draws import Problem, Unknown, stepper


def linear_space(mesh):
    space = FunctionSpace(mesh, "CG", 1)
    return space, TestFunction(space)


def poisson_source(draw):
    """A source, constant on each cell, that steers a steady diffusion to a target."""
    space, v = linear_space(draw.square())
    conductivity = draw.field(space, 1, 0.7)

    def states(source):
        u = Function(space)
        residual = (conductivity * inner(grad(u), grad(v)) - source * v) * dx
        stepper(residual, u, DirichletBC(space, 0, "on_boundary"))()
        yield u

    source = draw.unknown(FunctionSpace(space.mesh(), "DG", 0))
    return draw.tracking(states, source, is_target=True)


def semilinear_source(draw):
    """A source that steers -Δu + cu³ = f to a target."""
    space, v = linear_space(draw.square())
    reaction = draw.constant(3, 100)

    def states(source):
        u = Function(space)
        residual = (inner(grad(u), grad(v)) + (reaction * u**3 - 40 * source) * v) * dx(degree=4)
        stepper(residual, u, DirichletBC(space, 0, (1, 3)), is_linear=False)()
        yield u

    return draw.tracking(states, draw.unknown(space), is_target=True)


def boundary_flux(draw):
    """The flux through three sides of a plate, from temperatures inside."""
    space, v = linear_space(draw.square())
    loss = draw.constant(0.1, 10)

    def states(flux):
        u = Function(space)
        residual = (inner(grad(u), grad(v)) + loss * u * v) * dx - flux * v * ds
        stepper(residual, u, DirichletBC(space, 0, 1))()
        yield u

    return draw.tracking(states, draw.unknown(space))


def permeability(draw):
    """The logarithm of an aquifer's permeability, from heads."""
    space, v = linear_space(draw.square())
    recharge = draw.field(space, 1, 3)

    def states(logarithm):
        u = Function(space)
        residual = (exp(logarithm) * inner(grad(u), grad(v)) - recharge * v) * dx(degree=2)
        stepper(residual, u, [DirichletBC(space, 0, 1), DirichletBC(space, 1, 2)])()
        yield u

    return draw.tracking(states, draw.unknown(space, 0, draw.between(0.7, 2)))


def source_and_decay(draw):
    """Two fields in different units: a source and a rate of decay, from two experiments."""
    space, v = linear_space(draw.line())
    diffusion = draw.constant(0.01, 0.1)

    def states(source, logarithm):
        for inflow in (0, 2):
            u = Function(space)
            residual = diffusion * u.dx(0) * v.dx(0) + (exp(logarithm) * u - source) * v
            stepper(residual * dx(degree=3), u, DirichletBC(space, Constant(inflow), (1, 2)))()
            yield u

    return draw.tracking(states, draw.unknown(space, 1, 0.8), draw.unknown(space))


def tracer_release(draw):
    """The initial state of a tracer that drifts and spreads, from two later views."""
    space, v = linear_space(draw.line())
    diffusion, wind = draw.constant(1e-3, 3e-2), draw.field(space, 0.3, 0.3)

    def states(initial):
        u, old = Function(space), Function(space).interpolate(initial)
        residual = ((u - old) / 0.05 + wind * u.dx(0)) * v + diffusion * u.dx(0) * v.dx(0)
        advance = stepper(residual * dx, u)
        for step in range(1, 9):
            advance()
            old.assign(u)
            if step % 4 == 0:
                yield u

    return draw.tracking(states, draw.unknown(space, 1, 1))


def burgers_initial_state(draw):
    """The initial state of Burgers' equation, from three later views."""
    space, v = linear_space(draw.line())
    viscosity = draw.constant(0.01, 0.05)

    def states(initial):
        u, old = Function(space), Function(space).interpolate(initial)
        residual = ((u - old) / 0.04 + u * u.dx(0)) * v + viscosity * u.dx(0) * v.dx(0)
        advance = stepper(residual * dx, u, DirichletBC(space, 0, (1, 2)), is_linear=False)
        for step in range(1, 7):
            advance()
            old.assign(u)
            if step % 2 == 0:
                yield u

    return draw.tracking(states, draw.unknown(space))


def waves(space, speed, initial, load):
    """Yield every third of twelve steps of a wave that starts at rest."""
    u, v = Function(space), TestFunction(space)
    old, older = (Function(space).interpolate(initial) for _ in range(2))
    mean = (u + 2 * old + older) / 4
    residual = ((u - 2 * old + older) / 0.05**2 - load) * v + speed**2 * mean.dx(0) * v.dx(0)
    advance = stepper(residual * dx, u)
    for step in range(1, 13):
        advance()
        older.assign(old)
        old.assign(u)
        if step % 3 == 0:
            yield u


def wave_speed(draw):
    """The speed of a wave, which bounds keep positive."""
    space, _ = linear_space(draw.line())
    pulse, rest = draw.field(space), Function(space)

    def states(speed):
        return waves(space, speed, pulse, rest)

    return draw.tracking(states, draw.unknown(space, 1, 0.3), needs_bounds=True)


def heating_schedule(draw):
    """The temperature outside one end of a rod, with one number for each of 14 steps."""
    space, v = linear_space(draw.line())
    diffusion, transfer = draw.constant(0.3, 3), draw.constant(1, 30)

    def states(*temperatures):
        u, old = Function(space), Function(space)
        outside = Function(FunctionSpace(space.mesh(), "R", 0))
        residual = ((u - old) * 14 * v + diffusion * u.dx(0) * v.dx(0)) * dx
        advance = stepper(residual + transfer * (u - outside) * v * ds(1), u)
        for step, temperature in enumerate(temperatures):
            outside.assign(temperature.number)
            advance()
            old.assign(u)
            if step % 2 == 1:
                yield u

    series = draw.unknown(FunctionSpace(UnitIntervalMesh(14), "DG", 0), 1, 1)
    pairs = zip(series.truth.dat.data_ro, series.start.dat.data_ro, strict=True)
    unknowns = [Unknown(float(truth), float(start), series.bounds) for truth, start in pairs]
    return draw.tracking(states, *unknowns, is_series=True)


def reactor_constants(draw):
    """Four positive numbers: a reactor's diffusion, drift, rate of reaction and feed."""
    space, v = linear_space(draw.line())
    profile = draw.field(space, 1, 1)

    def states(*numbers):
        diffusion, drift, rate, feed = (number.on(space.mesh()) for number in numbers)
        u = Function(space)
        residual = diffusion * u.dx(0) * v.dx(0)
        residual += (drift * u.dx(0) + rate * (u + u**3) - feed * profile) * v
        stepper(residual * dx, u, DirichletBC(space, 1, 1), is_linear=False)()
        yield u

    ranges = ((0.02, 0.2), (0.3, 2), (1, 8), (0.5, 4))
    return draw.tracking(states, *(draw.number(*pair) for pair in ranges), needs_bounds=True)


def dirichlet_data(draw):
    """The values on the boundary that steer a drifting concentration to a target."""
    space, v = linear_space(draw.square())
    wind = Constant(draw.random.normal(0, 4, 2))

    def states(values):
        u, given = Function(space), Function(space).interpolate(values)
        residual = (inner(grad(u), grad(v)) + (dot(wind, grad(u)) - 1) * v) * dx
        stepper(residual, u, DirichletBC(space, given, "on_boundary"))()
        yield u

    return draw.tracking(states, draw.unknown(space), is_target=True)


def membrane_outline(draw):
    """The outline of a loaded membrane whose deflection should be a given paraboloid."""
    mesh = UnitDiskMesh(2)
    space, v = linear_space(mesh)
    unit = draw.between(0.1, 10)
    mesh.coordinates.dat.data[:] *= unit
    stretch = Constant((np.eye(2) + draw.random.uniform(-0.25, 0.25, (2, 2))) / unit)
    centre = Constant(draw.random.uniform(-0.2, 0.2, 2))
    load = Constant(4 * draw.between(0.8, 1.25) / unit**2)
    place = stretch * SpatialCoordinate(mesh) - centre
    move, u = Function(mesh.coordinates.function_space()), Function(space)
    with taping():
        control = Control(move)
        mesh.coordinates.assign(mesh.coordinates + move)
        residual = (inner(grad(u), grad(v)) - load * v) * dx
        stepper(residual, u, DirichletBC(space, 0, "on_boundary"))()
        j = assemble((u - 1 + inner(place, place)) ** 2 * dx)
        return Problem(ReducedFunctional(j, [control]), is_shape=True)


FAMILIES = (
    poisson_source,
    semilinear_source,
    boundary_flux,
    permeability,
    source_and_decay,
    tracer_release,
    burgers_initial_state,
    wave_speed,
    heating_schedule,
    reactor_constants,
    dirichlet_data,
    membrane_outline,
)
