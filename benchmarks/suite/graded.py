"""Inversions and controls on meshes whose cells differ in size by a factor of 30 to 900."""

from firedrake import *

from .draws import stepper
from .uniform import linear_space, waves


def plume_source(draw):
    """The source of a steady plume in a wind."""
    space, v = linear_space(draw.square(is_graded=True))
    wind = Constant(draw.random.uniform(1, 6, 2))

    def states(source):
        u = Function(space)
        residual = (inner(grad(u), grad(v)) + (dot(wind, grad(u)) - source) * v) * dx
        stepper(residual, u, DirichletBC(space, 0, (1, 3)))()
        yield u

    return draw.tracking(states, draw.unknown(space, 1, 1))


def absorption(draw):
    """The absorption of a tissue that is lit from all sides, kept positive by bounds."""
    space, v = linear_space(draw.square(is_graded=True))
    diffusion, light = draw.constant(0.02, 0.2), draw.field(space, 1, 0.5)

    def states(rate):
        u = Function(space)
        residual = (diffusion * inner(grad(u), grad(v)) + rate * u * v) * dx
        stepper(residual + (u - light) * v * ds, u)()
        yield u

    return draw.tracking(states, draw.unknown(space, 1, 0.8), needs_bounds=True)


def bar_stiffness(draw):
    """The stiffness of a bar on springs, kept positive by bounds."""
    space, v = linear_space(draw.line(is_graded=True))
    load, springs = draw.field(space, 1, 1), draw.constant(0.1, 10)

    def states(stiffness):
        u = Function(space)
        residual = (stiffness * u.dx(0) * v.dx(0) + (springs * u - load) * v) * dx
        stepper(residual - 0.3 * v * ds(2), u, DirichletBC(space, 0, 1))()
        yield u

    return draw.tracking(states, draw.unknown(space, 1, 0.7), needs_bounds=True)


def string_load(draw):
    """The load that sets a string in a given motion."""
    space, _ = linear_space(draw.line(is_graded=True))
    speed, rest = draw.field(space, 0.7, 0.3), Function(space)

    def states(load):
        return waves(space, speed, rest, load)

    return draw.tracking(states, draw.unknown(space), is_target=True)


def growth_rate(draw):
    """The rate at which a population grows as it spreads, from three views."""
    space, v = linear_space(draw.line(is_graded=True))
    diffusion, first = draw.constant(2e-3, 5e-2), draw.field(space, 0.3, 0.2)

    def states(rate):
        u, old = Function(space), first.copy(deepcopy=True)
        residual = ((u - old) / 0.15 - rate * old * (1 - u)) * v + diffusion * u.dx(0) * v.dx(0)
        advance = stepper(residual * dx, u)
        for step in range(1, 7):
            advance()
            old.assign(u)
            if step % 2 == 0:
                yield u

    return draw.tracking(states, draw.unknown(space, 2, 1.5))


def glacier_friction(draw):
    """The logarithm of the friction under a glacier that thins as it is sheared."""
    space, v = linear_space(draw.line(is_graded=True))
    viscosity, slope = draw.constant(0.01, 0.1), draw.field(space, 1, 0.5)

    def states(logarithm):
        u = Function(space)
        stress = viscosity * (1 + u.dx(0) ** 2) ** (-1 / 6) * u.dx(0)
        residual = (stress * v.dx(0) + (exp(logarithm) * u - slope) * v) * dx(degree=3)
        stepper(residual, u, DirichletBC(space, 1, 1), is_linear=False)()
        yield u

    return draw.tracking(states, draw.unknown(space))


FAMILIES = (plume_source, absorption, bar_stiffness, string_load, growth_rate, glacier_friction)
