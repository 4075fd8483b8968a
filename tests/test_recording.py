"""Steps that the tape misses, changes after taping, and the check of the user's own model."""

import time

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from plate import SHORT, Plate, solver_object
from problems import run, taping

import firedrake_vmpt as vmpt
from firedrake_vmpt.tape import report
from firedrake_vmpt.tape.cache.solves import CachedSolve

pytestmark = pytest.mark.self_checked

KRYLOV = {"ksp_type": "cg", "pc_type": "jacobi"}
NEWTON = {"snes_type": "newtonls"}


class Source(Plate):
    """A source m heats a plate, which should follow some data."""

    def __init__(self, style="bilinear", options=None, edit=None, unit=1.0):
        super().__init__()
        self.style, self.options, self.edit, self.unit = style, options, edit, Constant(unit)
        self.data, self.weight = self.field(-0.5), Constant(1e-3)

    def __call__(self, m):
        u, source = self.field(0), Function(self.V).assign(m)
        if self.edit == "condition":
            self.side().apply(source)
        if self.edit == "subset":
            source.assign(3 * m, subset=self.side().node_set)
        if self.edit == "lumped":
            rows = {"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_type": "rowsum"}
            source = project(2 * m, self.V, solver_parameters=rows)
        a, load = self.unit * self.step(self.one, self.p), self.unit * source * self.v * dx
        if self.style == "object":
            self.linear(a, load, u, [], self.options).solve()
        else:
            equation = a == load if self.style == "bilinear" else action(a, u) - load == 0
            solve(equation, u, solver_parameters=self.options)
        if annotate_tape():
            get_working_tape().end_timestep()
        if self.edit == "last":
            u = Function(self.V).assign(u)
            self.side().apply(u)
        return assemble(((u - self.data) ** 2 + self.weight * m**2) * dx)

    def taped(self, start=1.0, schedule=None):
        m = Function(self.V).assign(start * self.field(1))
        with taping() as tape:
            if schedule is not None:
                tape.enable_checkpointing(schedule)
            return ReducedFunctional(self(m), Control(m))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "source",
    [
        {"style": "bilinear"},
        {"style": "residual"},
        {"style": "object"},
        {"options": NEWTON | {"snes_atol": 1e-3}, "unit": 1e9},
        {"options": NEWTON | KRYLOV | {"snes_rtol": 1e-11, "ksp_rtol": 1e-3}},
        {"style": "residual", "options": KRYLOV | {"snes_rtol": 1e-4, "ksp_rtol": 1e-4}},
    ],
    ids=str,
)
def test_no_style_or_tolerance_excuses_an_untaped_edit(source):
    with pytest.warns(vmpt.TapeWarning, match=r"block 1 \(\w*Solve.*another result"):
        run(Source(edit="condition", **source).taped(), SHORT)
    assert not run(Source(**source).taped(), SHORT).tape.notes


@pytest.mark.parametrize(
    ("edit", "block"), [("subset", "Assign"), ("lumped", "Project"), ("last", "Assemble")]
)
@pytest.mark.parametrize("options", [{}, {"cache": False}])
def test_a_changed_constant_explains_nothing_else(edit, block, options):
    source = Source(edit=edit)
    rf = source.taped()
    source.weight.assign(0.1)
    source.rate.assign(0.5)
    with pytest.warns(vmpt.TapeWarning, match=f"{block}Block.*another result"):
        run(rf, SHORT | options)


@pytest.mark.parallel([1, 2])
def test_an_edit_that_acts_like_another_value_of_a_constant_is_not_explained_by_that():
    def model(s, m):
        u, source = Function(s.V), Function(s.V).assign(m)
        source.dat.data[:] *= 2
        solve(s.step(m, s.p) == s.one * source * s.v * dx, u)
        return u

    with pytest.warns(vmpt.TapeWarning, match="SolveVarFormBlock.*another result"):
        run(Plate().record(model), SHORT, bounds=(0.5, 3))


def test_a_small_edit_does_not_pass_for_the_error_of_a_solver():
    def model(s, m):
        u, source = Function(s.V), Function(s.V).assign(m)
        source.dat.data[:] **= 1.1
        solve(s.step(m, s.p) == source * s.v * dx, u)
        return u

    with pytest.warns(vmpt.TapeWarning, match="SolveVarFormBlock.*another result"):
        run(Plate().record(model), SHORT, bounds=(0.5, 3))


def test_an_edit_shows_under_a_checkpoint_schedule():
    with pytest.warns(vmpt.TapeWarning, match="another result"):
        run(Source(edit="condition").taped(schedule=Revolve(2, 1)), SHORT)


def test_a_loose_solver_that_replays_from_another_guess_is_no_fault():
    rf = Source(options=KRYLOV | {"ksp_rtol": 1e-3}).taped(start=0.3)
    recorded = float(rf.functional)
    result = run(rf, SHORT)
    assert abs(result.history[0].objective / recorded - 1) > 1e-6
    assert result.tape.cached and not result.tape.notes


def test_an_absolute_tolerance_does_not_hide_a_wrong_derivative():
    rf = Source("residual", {"snes_atol": 1e-3}, unit=1e9).taped()
    rf.derivative_cb_post = lambda _, derivatives, __: [assemble(3 * d) for d in derivatives]
    with pytest.warns(vmpt.TapeWarning, match="not the derivative"):
        run(rf, SHORT)


def new_start(source, rf):
    rf.controls[0].update(source.field(2))


def new_start_in_place(source, rf):
    rf.controls[0].update(rf.controls[0].control.assign(2))


def new_data_in_place(source, rf):
    Control(source.data).update(source.data.assign(2))


def new_constants(source, rf):
    source.rate.assign(30)
    source.weight.assign(1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "change", [new_start, new_start_in_place, new_data_in_place, new_constants]
)
def test_a_change_before_the_first_run_is_shown_and_not_warned_of(change):
    source = Source("residual")
    rf = source.taped()
    change(source, rf)
    values = [float(source.rate), float(source.weight)]
    result = run(rf, SHORT, verify=source)
    assert "after taping explains" in str(result.tape)
    assert [float(source.rate), float(source.weight)] == values


@pytest.mark.parallel([1, 2])
def test_a_bootstrap_that_changes_its_data_in_place_is_warned_of():
    source = Source()
    rf = source.taped()
    first = run(rf).objective
    source.data.dat.data[:] *= 2
    with pytest.warns(vmpt.TapeWarning, match="has been changed since"):
        run(rf)
    Control(source.data).update(source.data)
    assert run(rf).objective == pytest.approx(4 * first, rel=1e-5)


def test_data_that_the_tape_computes_are_watched_too():
    plate = Plate()
    m, data = plate.field(1), Function(plate.V)
    with taping():
        data.assign(2 * plate.field(2))
        rf = ReducedFunctional(assemble((m - data) ** 2 * dx), Control(m))
    run(rf)
    data.assign(1)
    with pytest.warns(vmpt.TapeWarning, match="has been changed since"):
        run(rf)


@pytest.mark.parametrize("options", [{}, {"cache": False}])
def test_an_unknown_that_is_its_own_boundary_value_is_sound(options):
    def model(s, m):
        u = s.field(1)
        residual = s.heat(m, u) + m * (u**3 - 1) * s.v * dx
        NonlinearVariationalSolver(NonlinearVariationalProblem(residual, u, s.side(u))).solve()
        return u

    plate = Plate()
    verify = lambda m: plate.j(model, m)
    assert not run(plate.record(model), SHORT | options, bounds=(0.5, 3), verify=verify).tape.notes


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("edit", ["condition", "subset", "lumped"])
def test_verify_finds_what_a_zero_start_hides(edit):
    source = Source(edit=edit)
    assert run(source.taped(0.0)).converged
    with pytest.warns(vmpt.TapeWarning, match="given as verify"):
        with pytest.raises(vmpt.ConvergenceError) as caught:
            run(source.taped(0.0), verify=source)
    assert caught.value.result.reason is vmpt.Reason.WRONG_TAPE
    assert caught.value.result.iterations <= 2


def test_verify_runs_twice_without_annotation_and_changes_nothing():
    source, seen = Source(), []
    plain, rf = run(source.taped()), source.taped()

    def model(m):
        seen.append(annotate_tape())
        return source(m)

    continue_annotation()
    solver = vmpt.VMPTSolver(MinimizationProblem(rf), {"disp": False}, verify=model)
    solver.solve()
    pause_annotation()
    assert seen == [False, False] and solver.result.objective == plain.objective


def test_verify_finds_a_difference_at_the_end_alone_and_knows_the_scale():
    source, factors = Source(), [1.01, 1.0]
    rf = source.taped()
    rf.scale = 7.0
    options = {"self_check": False, "error_on_nonconvergence": False}
    with pytest.warns(vmpt.TapeWarning, match="given as verify"):
        result = run(rf, options, verify=lambda m: factors.pop() * source(m))
    assert result.reason is vmpt.Reason.WRONG_TAPE and result.iterations > 2


def test_verify_ends_a_continuation():
    source = Source(edit="condition")

    def build(mesh, start):
        m = Function(source.V)
        rf = ReducedFunctional(source(m), Control(m))
        return vmpt.VMPTSolver(MinimizationProblem(rf), verify=source)

    options = {"disp": False, "error_on_nonconvergence": False}
    with pytest.warns(vmpt.TapeWarning, match="given as verify"):
        result = vmpt.continuation(build, source.mesh, [vmpt.Stage()] * 2, options=options)
    assert result.reason is vmpt.Reason.WRONG_TAPE and result.iterations <= 2


def test_verify_moves_a_mesh_from_its_reference_coordinates():
    line = UnitIntervalMesh(4)
    space = FunctionSpace(line, "CG", 1)

    def model(move):
        line.coordinates.assign(line.coordinates + move)
        fit = Function(space).interpolate(line.coordinates[0] ** 3)
        return assemble((fit - SpatialCoordinate(line)[0] ** 3) * dx)

    move = Function(line.coordinates.function_space())
    with taping():
        rf = ReducedFunctional(model(move), Control(move))
    result = run(rf, constraints=vmpt.Fixed(0, "on_boundary"), verify=model)
    # The trapezoidal rule is best where its slope across each node is that of x³.
    x = np.sort(line.coordinates.dat.data_ro.ravel())
    assert np.allclose((x[2:] ** 3 - x[:-2] ** 3) / (x[2:] - x[:-2]), 3 * x[1:-1] ** 2, atol=1e-2)
    assert result.tape.cached and result.objective == pytest.approx(np.trapezoid(x**3, x) - 0.25)


def test_an_interpolation_of_the_position_on_a_moved_mesh_is_no_success():
    """pyadjoint leaves the move out of its derivative, as it does not for ``mesh.coordinates``."""
    line = UnitIntervalMesh(4)
    (x,) = SpatialCoordinate(line)
    move = Function(line.coordinates.function_space())
    with taping():
        line.coordinates.assign(line.coordinates + move)
        fit = Function(FunctionSpace(line, "CG", 1)).interpolate(x**3)
        rf = ReducedFunctional(assemble((fit - x**3) * dx), Control(move))
    with pytest.warns(vmpt.TapeWarning, match="not the derivative"):
        result = run(rf, SHORT | {"maxiter": 20}, constraints=vmpt.Fixed(0, "on_boundary"))
    assert not result.converged


def test_a_start_that_is_optimal_to_rounding_has_no_wrong_derivative():
    m = Function(FunctionSpace(UnitIntervalMesh(7), "CG", 1))
    (x,) = SpatialCoordinate(m.function_space().mesh())
    with taping():
        j = (assemble((m - x) ** 2 * dx) - 1 / 3) ** 2 + assemble(m * m * dx)
    assert not run(ReducedFunctional(j, Control(m)), SHORT).tape.warnings


def test_verify_refuses_what_is_no_model():
    rf = Source().taped()
    for wrong in (rf, 1.0, lambda m: m):
        with pytest.raises(TypeError, match="verify"):
            run(rf, verify=wrong)
    with pytest.raises(ValueError, match="has several"):
        run(vmpt.Maximum([rf, rf]), verify=Source())


def test_a_second_run_repeats_nothing_that_was_proved():
    rf = Plate().record(solver_object)
    assert run(rf, bounds=(0.5, 3)).tape.check_derivatives == 1
    again = run(rf, bounds=(0.7, 2))
    assert again.iterations > 0
    assert again.tape.check_evaluations == again.tape.check_derivatives == 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("method", "error"),
    [("recompute", KeyError), ("evaluate_adj", KeyError), ("recompute", ConvergenceError)],
)
def test_an_error_in_the_cache_falls_back_and_says_so(method, error, monkeypatch):
    plate = Plate()
    expected = run(plate.record(solver_object), bounds=(0.5, 3))

    def fail(self, markings=False):
        raise error("broken")

    monkeypatch.setattr(CachedSolve, method, fail)
    rf = plate.record(solver_object)
    result = run(rf, bounds=(0.5, 3))
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    assert not result.tape.cached and "The cache is given up" in str(result)
    plate.assert_right(rf, solver_object, orders=2)


@pytest.mark.parallel([1, 2])
def test_an_error_of_pyadjoint_in_the_comparison_is_only_noted(monkeypatch):
    rf = Plate().record(solver_object)
    (block,) = (block for block in rf.tape.get_blocks() if "Solve" in type(block).__name__)
    monkeypatch.setattr(type(block), "prepare_evaluate_adj", lambda *_: [][0])
    result = run(rf, bounds=(0.5, 3))
    assert result.tape.cached and "could not compare the cache with pyadjoint" in str(result)


def test_a_long_wait_is_named(monkeypatch, capsys):
    source, heard = Source(), []
    monkeypatch.setattr(report, "PATIENCE", 0.01)

    def model(m):
        while "waiting for the function given as verify" not in "".join(heard):
            time.sleep(0.01)
            heard.append(capsys.readouterr().out)
        return source(m)

    assert run(source.taped(), {"disp": True}, verify=model).converged
