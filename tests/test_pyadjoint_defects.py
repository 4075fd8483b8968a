"""Each defect of pyadjoint that VMPT warns of. A case fails once pyadjoint gets its model right."""

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from plate import DIRECT, Plate, controlled_corner, solver_object, solver_object_in_place
from problems import taping

from firedrake_vmpt.tape.cache.cache import Cache
from firedrake_vmpt.tape.check.defects import TEXTS, find_defects


def heated(s, m, load=None, wall=0):
    u = Function(s.V)
    solve(s.heat(m, s.p) == (m * s.v * dx if load is None else load), u, s.side(wall))
    return u


def next_step():
    if annotate_tape():
        get_working_tape().end_timestep()


def early_geometry(s, m):
    x = SpatialCoordinate(s.mesh)
    profile = Function(s.V).interpolate(m * x[0])
    move = Function(s.mesh.coordinates.function_space()).interpolate(as_vector([m / 9, 0]))
    s.mesh.coordinates.assign(s.mesh.coordinates + move)
    return profile


def dropped_value(s, m):
    u, data = heated(s, m), s.field(1)
    next_step()
    u = heated(s, m, data * u * s.v * dx)
    next_step()
    data.assign(2 * u)
    return data


def scheduled_condition(s, m):
    value = Function(s.V)
    for _ in range(2):
        value.assign(heated(s, m, wall=value) + m)
        next_step()
    return value


def sum_of_loads(s, m):
    return heated(s, m, m * s.v * dx + assemble(s.v * dx))


def own_unknown(s, m):
    u = Function(s.V)
    solve(s.step(m, s.p) == (u + m) * s.v * dx, u, s.side(1.5))
    return u


def quadrature(s, m):
    u, coarse = Function(s.V), {"quadrature_degree": 1}
    s.linear(s.step(m, s.p), m * s.v * dx, u, s.side(), form_compiler_parameters=coarse).solve()
    return u


def kept_matrix(s, m):
    return solver_object(s, m, solver_parameters=DIRECT | {"snes_lag_jacobian": -2})


def expression(s, m):
    return heated(s, m, wall=s.rate * m)


def replaced_condition(s, m):
    u, condition = Function(s.V), s.side(m)
    condition.homogenize()
    s.linear(s.heat(m, s.p), m * s.v * dx, u, condition).solve()
    return u


def changing_condition(s, m):
    u = Function(s.V)
    s.linear(s.heat(m, s.p), m * s.v * dx, u, s.side(Function(s.V).assign(m))).solve()
    return u


def assigned_constant(s, m):
    u, time = m, Constant(0.0)
    for step in (1.0, 2.0):
        time.assign(step)
        u = heated(s, m, (u + time * m) * s.v * dx)
    return u


def restrict(s, m):
    return solver_object(s, m, restrict=True)


CASES = {
    "early geometry": early_geometry,
    "dropped value": dropped_value,
    "scheduled condition": scheduled_condition,
    "sum of loads": sum_of_loads,
    "own unknown": own_unknown,
    "one step": solver_object_in_place,
    "quadrature": quadrature,
    "kept matrix": kept_matrix,
    "expression": expression,
    "replaced condition": replaced_condition,
    "changing condition": changing_condition,
    "overridden condition": controlled_corner,
    "assigned constant": assigned_constant,
    "restrict": restrict,
    "bypassed control": heated,
}


def record(cause):
    plate = Plate()
    m = plate.field(0.1)
    with taping() as tape:
        if cause in ("dropped value", "scheduled condition"):
            tape.enable_checkpointing(Revolve(3, 1))
        control = Control(m)
        j = plate.j(CASES[cause], m)
        if cause == "bypassed control":
            m.assign(2 * m)
            control = Control(m)
        return plate, ReducedFunctional(j, control)


def untaped(cause, shift):
    plate = Plate()
    return plate.j(
        CASES[cause], Function(plate.V).assign(plate.field(0.8) + shift * plate.field(2))
    )


@pytest.mark.parametrize("cause", TEXTS)
def test_pyadjoint_has_the_defect_and_it_is_found(cause):
    defects = find_defects(Cache(record(cause)[1], is_wanted=False))
    assert cause in [defect.cause for defect in defects]

    plate, rf = record(cause)
    for height in (0.4, 0.8):
        value = rf(plate.field(height))
        slope = 0.0 if cause == "sum of loads" else rf.derivative().dat.inner(plate.field(2).dat)
    low, middle, high = (untaped(cause, shift) for shift in (-1e-4, 0, 1e-4))
    found, true = [value, slope], [middle, (high - low) / 2e-4]
    count = 1 if cause == "sum of loads" else 2  # There pyadjoint has no derivative at all.
    assert not np.allclose(found[:count], true[:count], rtol=1e-4, atol=0)
