"""A wrong tape warns, a sound one never does, and a wrong cache is given up."""

import re

import pytest
from firedrake import *
from firedrake.adjoint import *
from plate import (
    DIRECT,
    SHORT,
    Plate,
    controlled_corner,
    solver_object,
    solver_object_in_place,
)
from problems import poisson_control, run, taping
from pyadjoint import Block, get_working_tape

import firedrake_vmpt as vmpt
from firedrake_vmpt.tape.cache.jacobian import Jacobian

pytestmark = pytest.mark.self_checked

CHECKED = {"self_check": True}


def time_loop(change):
    def model(s, m):
        u, old, time, data = Function(s.V), Function(s.V), Constant(1.0), s.field(1)
        condition = s.side(1.5)
        solver = s.linear(s.step(m, s.p), (old + time * data) * s.v * dx, u, condition)
        for step in range(3):
            change(step + 2.0, condition, time, data)
            solver.solve()
            old.assign(u)
        return u

    return model


set_in_a_loop = time_loop(lambda t, condition, *_: condition.set_value(t))


def in_an_expression(s, m):
    u = Function(s.V)
    solve(s.heat(m, s.p) == m * s.v * dx, u, s.side(s.rate * m))
    return u


def homogenised_for_solve(s, m):
    u, condition = Function(s.V), s.side(s.field(1))
    condition.homogenize()
    solve(s.heat(m, s.p) == m * s.v * dx, u, condition)
    return u


def options_changed_after_solve(s, m):
    u, options = Function(s.V), dict(DIRECT)
    solve(s.heat(m, s.p) == m * s.v * dx, u, s.side(), solver_parameters=options)
    options["pc_type"] = "jacobi"
    return u


class Square(Block):
    """A user's block, whose derivative lacks the factor 2."""

    def recompute_component(self, inputs, *_):
        return Function(inputs[0].function_space()).interpolate(inputs[0] ** 2)

    def evaluate_adj_component(self, inputs, adj_inputs, *_):
        share = adj_inputs[0].copy(deepcopy=True)
        share.dat.data[:] *= inputs[0].dat.data_ro
        return share


def with_a_wrong_block(s, m):
    block, u = Square(ad_block_tag="squaring"), solver_object(s, m)
    block.add_dependency(u)
    with stop_annotating():
        square = Function(s.V).interpolate(u**2)
    get_working_tape().add_block(block)
    block.add_output(square.create_block_variable())
    return square


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (set_in_a_loop, {}, "SolveBlock.*new DirichletBC for each value"),
        (time_loop(lambda t, _, time, __: time.assign(t)), {}, "SolveBlock.*in the Real space"),
        (time_loop(lambda t, _, time, __: time.assign(t, annotate=False)), {}, "SolveBlock.*annot"),
        (in_an_expression, {}, "SolveVarFormBlock.*Interpolate it"),
        (homogenised_for_solve, {}, "SolveVarFormBlock.*another boundary value"),
        (options_changed_after_solve, {}, "SolveVarFormBlock.*dictionary of options"),
        (with_a_wrong_block, {}, r"not the derivative.*\(Square, tagged 'squaring'"),
        (solver_object_in_place, {"cache": False}, "SolveBlock.*Function of its own"),
        (controlled_corner, {"cache": False}, "SolveVarFormBlock.*condition last"),
    ],
)
def test_a_wrong_tape_warns_with_the_block_and_the_remedy_in_every_run(model, options, message):
    rf = Plate().record(model)
    with pytest.warns(vmpt.TapeWarning) as heard:
        result = run(rf, SHORT | options, bounds=(0.5, 3))
    assert result.tape.warnings == tuple(str(warning.message) for warning in heard)
    assert result.tape.warnings[0] in str(result)
    rf(rf.controls[0].control)
    with pytest.warns(vmpt.TapeWarning):
        again = run(rf, SHORT | options, bounds=(0.5, 3))
    assert all(re.search(message, r.tape.warnings[0]) for r in (result, again))


def test_a_boundary_value_set_in_a_loop_shows_after_the_users_own_replay():
    plate = Plate()
    rf = plate.record(set_in_a_loop)
    rf(plate.field(0.5))
    with pytest.warns(vmpt.TapeWarning, match="new DirichletBC"):
        vmpt.CachedReducedFunctional(rf)


@pytest.mark.parametrize("is_used", [True, False])
def test_a_control_that_reaches_nothing_warns(is_used):
    plate = Plate()
    m, other = plate.field(1), plate.field(2)
    with taping():
        j = assemble((m if is_used else other) ** 2 * dx)
        m.assign(2 * other)
        rf = ReducedFunctional(j, Control(m))
    with pytest.warns(vmpt.TapeWarning, match="Make the Control|make the Control"):
        assert run(rf, CHECKED).iterations == 0


@pytest.mark.parametrize("is_annotating", [True, False])
def test_a_sound_tape_does_not_warn_when_its_inputs_change_between_runs(is_annotating):
    plate, held = Plate(), []
    rf = plate.record(time_loop(lambda _, *inputs: held.extend(inputs)))
    for value in (0.5, 0.7):
        if is_annotating:
            continue_annotation()
        plate.rate.assign(value)
        held[0].set_value(value)
        held[1].assign(value)
        pause_annotation()
        report = run(rf, SHORT, bounds=(0.5, 3)).tape
        assert not report.warnings and (value == 0.7 or "differs from the recorded" in str(report))


def test_a_kink_at_the_iterate_is_no_fault_of_the_tape():
    m = Plate().field(1)
    with taping():
        rf = ReducedFunctional(assemble((5 * abs(m) + (m + 1) ** 4) * dx), Control(m))
    assert not run(rf, SHORT, bounds=(0, None)).tape.warnings


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("fault", ["stale factors", "adjoint", "late"])
def test_a_wrong_cache_is_given_up_and_the_run_still_arrives(fault, monkeypatch):
    plate, load, solve_with, calls = Plate(), Jacobian.load, Jacobian.solve, []
    expected = run(plate.record(solver_object), bounds=(0.5, 3))

    def load_once(self, values):
        calls.append(load(self, values) if not calls else None)

    def spoil(self, right, transpose=False, keep=False):
        solution = solve_with(self, right, transpose, keep)
        solution.dat.data[:] *= 1.01 if (transpose if fault == "adjoint" else len(calls) > 1) else 1
        return solution

    patch = ("load", load_once) if fault == "stale factors" else ("solve", spoil)
    monkeypatch.setattr(Jacobian, *patch)
    count = calls.append if fault == "late" else None
    result = run(plate.record(solver_object), CHECKED, bounds=(0.5, 3), callback=count)
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    assert not result.tape.cached and "The cache is given up" in str(result)


def test_the_check_is_on_by_default_runs_no_hooks_and_has_a_switch():
    calls, results = [], []
    for options in ({"self_check": None}, {"self_check": False}):
        rf = poisson_control().rf
        rf.eval_cb_pre = calls.append
        results.append(run(rf, options))
    checked, plain = results
    assert checked.objective == plain.objective
    assert len(calls) == checked.objective_evaluations + plain.objective_evaluations
    assert 0 < checked.tape.check_evaluations <= 6 and checked.timings["check"] > 0
    assert plain.tape.check_evaluations == plain.tape.check_derivatives == 0
    assert checked.tape.cached == {"solve": 1, "integral": 1}


def test_a_failed_line_search_says_what_differences_show():
    rf = poisson_control().rf
    rf.derivative_cb_post = lambda _, derivatives, __: [assemble(-d) for d in derivatives]
    with pytest.warns(vmpt.TapeWarning, match="check the functional's hooks"):
        with pytest.raises(vmpt.ConvergenceError, match="differences of j give"):
            run(rf, CHECKED)
