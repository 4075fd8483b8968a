"""Checks of a cached time loop against untaped runs."""

import pytest
from firedrake import *
from firedrake.adjoint import *


def shifted(loop, size):
    """Return controls that differ from the loop's own, and from each other."""
    values = [control.copy(deepcopy=True) for control in loop.controls]
    for number, value in enumerate(values):
        x = SpatialCoordinate(value.function_space().mesh())
        shape = x if value.ufl_shape else x[0] + x[1] ** 2
        value.interpolate(value + Constant(size * (1 + number / 7)) * shape)
    return values


def assert_right(rf, loop, h=1e-4):
    """Compare j and j' with the untaped loop and its differences."""
    points, start, values = [shifted(loop, 0.05 + k * h) for k in (-1, 0, 1)], shifted(loop, 0), []
    value, derivative = rf(points[1]), rf.derivative()
    for point in (*points, start):
        for control, part in zip(loop.controls, point, strict=True):
            control.assign(part)
        values.append(loop.untaped())
    parts = zip(derivative if isinstance(derivative, list) else [derivative], *points, strict=True)
    slope = sum(d.dat.inner(high.dat) - d.dat.inner(low.dat) for d, low, _, high in parts)
    assert value == pytest.approx(values[1], rel=1e-8)
    assert slope == pytest.approx(values[2] - values[0], rel=2e-5)


def left_over(cached):
    lines = (line for line in cached.report().splitlines() if "left to" in line)
    return {line.split(": ")[1].split(",")[0] for line in lines}
