"""Tapes that are easy to replay wrongly, against the untaped model and its differences."""

import warnings

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from plate import DIRECT, SHORT, Plate, controlled_corner, solver_object, solver_object_in_place
from problems import nearest, run

import firedrake_vmpt as vmpt

pytestmark = pytest.mark.self_checked

KRYLOV = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}


def solve_in_place_under_a_controlled_boundary(s, m):
    u = Function(s.V)
    for _ in range(2):
        solve(s.step(m, s.p) == (u + m) * s.v * dx, u, s.side(m))
    return u


def lagged_coefficient(s, m):
    u = Function(s.V).assign(m)
    solver = s.linear(s.step(u, s.p), m * s.v * dx, u, s.side(1.5))
    for _ in range(2):
        solver.solve()
    return u


def one_newton_step(s, m):
    u = Function(s.V).assign(m)
    residual = s.heat(m, u) + u**3 * s.v * dx
    solve(residual == 0, u, s.side(1.5), solver_parameters={"snes_type": "ksponly"})
    return u


def penalised_boundary(s, m):
    u, penalty = Function(s.V), Constant(1e18)
    a = s.heat(s.one, s.p) + penalty * s.p * s.v * ds(1)
    solve(a == m * s.v * dx + penalty * s.v * ds(1), u)
    return u


def convection_by_superlu_dist(s, m):
    u, options = Function(s.V), DIRECT | {"pc_factor_mat_solver_type": "superlu_dist"}
    a = s.heat(m, s.p) + 5 * s.p.dx(1) * s.v * dx
    solve(a == m * s.v * dx, u, s.side(), solver_parameters=options)
    return u


def homogenised(s, m):
    u, condition = Function(s.V), s.side(m)
    condition.homogenize()
    s.linear(s.heat(m, s.p), m * s.v * dx, u, condition).solve()
    return u


def boundary_value_assigned_in_a_loop(s, m):
    u, old, value = Function(s.V), Function(s.V), Function(s.V)
    solver = s.linear(s.step(m, s.p), (old + m) * s.v * dx, u, s.side(value))
    for step in range(3):
        solver.solve()
        old.assign(u)
        value.assign(step + 1.0)
    return u


def constant_boundary_value_assigned_in_a_loop(s, m):
    u, old, value = Function(s.V), Function(s.V), Constant(0.0)
    solver = s.linear(s.step(m, s.p), (old + m) * s.v * dx, u, s.side(value))
    for step in range(3):
        value.assign(step + 1.0)
        solver.solve()
        old.assign(u)
    return u


def floating(s, m, **spaces):
    u, constants = Function(s.V).assign(7.0), VectorSpaceBasis(constant=True, comm=s.mesh.comm)
    residual = s.heat(m, u) - s.v.dx(0) * dx
    spaces = {name: constants for name in ("nullspace", *spaces)}
    solve(residual == 0, u, solver_parameters=KRYLOV, **spaces)
    return u


def floating_with_both_null_spaces(s, m):
    return floating(s, m, transpose_nullspace=True)


def dictionary_used_again(s, m):
    u, options = Function(s.V), dict(DIRECT)
    s.linear(s.heat(m, s.p), m * s.v * dx, u, s.side(), options).solve()
    options["pc_type"] = "jacobi"
    return u


def no_load(s, m):
    u = Function(s.V)
    solve(s.heat(m, s.p) == 0, u, [s.side(1.5), s.side(0.2, 2)])
    return u


def cubic(s, m):
    u = Function(s.V)
    solve(s.heat(m, u) + m * (u**3 - 1) * s.v * dx == 0, u, s.side())
    return u


def backtracking_on_an_affine_residual(s, m):
    u = Function(s.V)
    options = {"snes_linesearch_type": "bt"}
    solve(s.heat(m, u) - m * s.v * dx == 0, u, s.side(1.5), solver_parameters=options)
    return u


CACHED = [
    solver_object_in_place,
    solve_in_place_under_a_controlled_boundary,
    lagged_coefficient,
    one_newton_step,
    penalised_boundary,
    convection_by_superlu_dist,
    homogenised,
    controlled_corner,
    boundary_value_assigned_in_a_loop,
    constant_boundary_value_assigned_in_a_loop,
    floating,
    floating_with_both_null_spaces,
    dictionary_used_again,
    no_load,
    cubic,
    backtracking_on_an_affine_residual,
]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("model", CACHED)
def test_the_cache_gives_the_untaped_model_and_a_run_keeps_it(model):
    plate = Plate()
    cached = vmpt.CachedReducedFunctional(plate.record(model))
    cached(plate.field(0.4))
    cached.derivative()
    plate.assert_right(cached, model)
    report = run(plate.record(model), SHORT, bounds=(0.5, 3)).tape
    assert report.cached["solve"] > 0 and not report.notes and report.check_derivatives == 1


def with_options(**options):
    def model(s, m):
        u = Function(s.V)
        solve(s.heat(m, s.p) == m * s.v * dx, u, s.side(), solver_parameters=DIRECT | options)
        return u

    return model


def pinned_by_hand(s, m):
    u, condition = Function(s.V), s.side()
    condition.nodes = s.side(0, 2).nodes
    solve(s.heat(m, s.p) == m * s.v * dx, u, condition)
    return u


def scaled_cofunction(s, m):
    u = Function(s.V)
    with stop_annotating():
        load = assemble(s.v * dx)
    solve(s.heat(Constant(1.0), u) + s.one * load == 0, u, s.side())
    return u


def loaded_through_an_interpolation(s, m):
    u, cells = Function(s.V), FunctionSpace(s.mesh, "DG", 0)
    load = s.one * interpolate(s.field(0.5), cells) * s.v * dx
    solve(s.heat(Constant(1.0), u) - load == 0, u, s.side())
    return u


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (with_options(snes_lag_jacobian=-2), "the option snes_lag_jacobian"),
        (with_options(ksp_reuse_preconditioner=True), "the option ksp_reuse_preconditioner"),
        (pinned_by_hand, "set by hand"),
        (loaded_through_an_interpolation, "an interpolation"),
    ],
)
def test_what_no_rule_covers_is_left_to_pyadjoint_and_follows_its_constants(model, reason):
    plate = Plate()
    cached = vmpt.CachedReducedFunctional(plate.record(model))
    assert reason in cached.report() and "sped up: solve" not in cached.report()
    cached(plate.field(0.8))
    plate.one.assign(2.5)
    plate.assert_right(cached, model, orders=2)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("model", [cubic, solver_object])
@pytest.mark.parametrize("is_cached", [True, False])
def test_a_failed_solve_leaves_no_trace(model, is_cached):
    plate = Plate()
    rf = plate.record(model)
    failing = vmpt.CachedReducedFunctional(rf) if is_cached else rf
    rf.controls[0].update(Function(plate.V))
    with pytest.raises(ValueError, match="not finite at the start"):
        run(failing, {"cache": is_cached})
    plate.assert_right(failing, model, orders=2)


@pytest.mark.parametrize("is_cached", [True, False])
def test_a_constant_jacobian_is_assembled_again_after_a_run(is_cached):
    plate, model = Plate(), lambda s, m: solver_object(s, m, constant_jacobian=True)
    rf = plate.record(model)
    result = run(rf, SHORT | {"cache": is_cached}, bounds=(0.5, 3))
    left, fresh = rf.derivative().dat.data_ro.copy(), plate.record(solver_object)
    assert fresh(result.control) == pytest.approx(result.objective)
    assert np.allclose(left, fresh.derivative().dat.data_ro)
    with set_working_tape(rf.tape):
        for _ in range(2):
            rf(plate.field(0.3))
            plate.assert_right(rf, model, orders=2)


@pytest.mark.parametrize("wrap", [vmpt.CachedReducedFunctional, lambda rf: rf])
@pytest.mark.parametrize("model", [solver_object, scaled_cofunction])
def test_a_run_follows_a_constant_that_its_callback_changes(model, wrap):
    plate = Plate()
    change = lambda it: it.index == 1 and (plate.rate.assign(-0.6), plate.one.assign(2))
    result = run(wrap(plate.record(model)), bounds=(0.5, 3), callback=change)
    assert result.objective == pytest.approx(float(plate.j(model, result.control)), rel=1e-9)
    assert result.objective == pytest.approx(run(plate.record(model), bounds=(0.5, 3)).objective)


@pytest.mark.parametrize(
    "element",
    [
        FiniteElement("KMV", triangle, 2),
        FiniteElement("CR", triangle, 1),
        FiniteElement("Bernstein", triangle, 2),
        FiniteElement("CG", triangle, 1, variant="iso"),
        BrokenElement(FiniteElement("CG", triangle, 1)),
        NodalEnrichedElement(FiniteElement("CG", triangle, 1), FiniteElement("B", triangle, 3)),
    ],
    ids=str,
)
def test_bounds_act_on_every_element_with_nodal_values(element):
    rf = nearest(Constant(3), FunctionSpace(UnitSquareMesh(2, 2), element))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*at the nodes only")
        assert run(rf, bounds=(1, 2)).objective == pytest.approx(0.5)


@pytest.mark.parametrize(
    "element",
    [
        FiniteElement("DG", triangle, 1, variant="integral"),
        FiniteElement("CG", triangle, 1) + FiniteElement("B", triangle, 3),
    ],
    ids=str,
)
def test_bounds_refuse_coefficients_that_are_no_values(element):
    with pytest.raises(ValueError, match="not values at points"):
        run(nearest(Constant(3), FunctionSpace(UnitSquareMesh(2, 2), element)), bounds=(1, 2))
