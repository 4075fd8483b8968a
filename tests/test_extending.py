"""New terms and metrics, written outside the package, work as the package's own do."""

import re
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from outside_base import Entropy
from outside_term import Total
from problems import run, taping
from small_problem import fit

import firedrake_vmpt as vmpt
from firedrake_vmpt.metrics import default

PACKAGE = Path(vmpt.__file__).parent
GO_ON = {"error_on_nonconvergence": False}


def in_legs(path, whole, **keywords):
    """Resume after every other iteration of the whole run."""
    for maxiter in range(1, whole.iterations + 3, 2):
        options = GO_ON | {"checkpoint": path, "resume": True, "maxiter": maxiter}
        legs = run(fit().rf, options, **keywords)
    assert legs.converged
    values = [[record.objective for record in result.history] for result in (legs, whole)]
    assert values[0] == pytest.approx(values[1], rel=1e-9)
    return legs


@pytest.mark.parallel([1, 2])
def test_a_new_term_reaches_its_optimum_reports_itself_and_resumes(folder):
    """‖m - x‖² + ‖m‖² with ∫ m = 0.5 is least at m = x/2 + 1/4, with the multiplier -1."""
    whole = run(fit().rf, constraints=[vmpt.Mean(at_most=9), Total(0.5)])
    assert whole.objective == pytest.approx(1 / 6 + 1 / 8, rel=1e-6)
    assert whole.multipliers == pytest.approx([0, -1], abs=1e-4)
    assert whole.history[-1].violations == (whole.violations[1],)
    in_legs(folder / "run.h5", whole, constraints=[vmpt.Mean(at_most=9), Total(0.5)])
    with pytest.raises(ValueError, match="another problem"):
        options = {"checkpoint": folder / "run.h5", "resume": True}
        run(fit().rf, options, constraints=[vmpt.Mean(at_most=9), Total(0.6)])


@pytest.mark.parallel([1, 2])
def test_a_new_base_is_chosen_by_the_default_with_its_reason_and_resumes(
    folder, monkeypatch, capsys
):
    expected = run(fit().rf, bounds=(0.1, None)).objective
    monkeypatch.setattr(default, "DEFAULT_BASES", [Entropy, *default.DEFAULT_BASES])
    whole = run(fit().rf, {"disp": True}, bounds=(0.1, None))
    assert COMM_WORLD.rank > 0 or "since it is positive" in capsys.readouterr().out
    assert whole.objective == pytest.approx(expected, rel=1e-9) and whole.iterations > 2
    legs = in_legs(folder / "run.h5", whole, bounds=(0.1, None))
    assert repr(legs.metric.base) == repr(whole.metric.base) == "Entropy(0.1)"
    assert not isinstance(run(fit().rf).metric.base, Entropy)


@pytest.mark.parametrize(
    "path",
    ["method/loop.py", "io/checkpoints.py", "io/history.py", "drivers/run.py"],
)
def test_the_core_names_no_feature(path):
    code = re.sub(r'""".*?"""', "", (PACKAGE / path).read_text(encoding="utf-8"), flags=re.S)
    assert not re.findall(r"(?i)\bl1\b|\bmaximum\b|pointwise|symmetr|mesh_quality|\.shape\.", code)


class Scaled(vmpt.Metric):
    def __init__(self, base, factor):
        super().__init__(base)
        self.factor = factor

    def build(self, context):
        return context.base.times(self.factor)


class Doubled(vmpt.Metric):
    """Twice the base, as a product that the subproblem cannot look into."""

    def build(self, context):
        return context.base.plus_action(context.base)


def first_steps(metric, count):
    """Under j = Σ ∫ m and the metric w·L², the first step is -1/w."""
    space = FunctionSpace(UnitIntervalMesh(7), "CG", 1)
    fields = [Function(space) for _ in range(count)]
    with taping():
        rf = ReducedFunctional(sum(assemble(m * dx) for m in fields), list(map(Control, fields)))
    options = GO_ON | {"maxiter": 1, "lambda_initial": 1.0, "subproblem_rtol": 1e-9}
    result = run(rf, options, metric=metric)
    moved = result.control if count > 1 else [result.control]
    return [-1 / assemble(m * dx) for m in moved], result.metric


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("metric", "weights"),
    [
        (Scaled(Scaled(vmpt.L2(), 5), 2), [10]),
        (Doubled(Scaled(vmpt.L2(3), 5)), [30]),
        (Scaled(vmpt.LBFGS(Scaled(vmpt.L2(), 5)), 2), [10]),
        ([Scaled(vmpt.L2(), 1), Scaled(vmpt.L2(), 1000)], [1, 1000]),
        ([vmpt.L2(7), Doubled(vmpt.L2())], [7, 2]),
        (Scaled([Scaled(vmpt.L2(), 3), vmpt.LBFGS(vmpt.L2())], 2), [6, 2]),
    ],
)
def test_users_metrics_act_as_they_are_written(metric, weights):
    found, used = first_steps(metric, len(weights))
    assert np.allclose(found, weights, rtol=1e-6)
    assert np.allclose(first_steps(used, len(weights))[0], weights, rtol=1e-6)


def test_an_update_of_all_controls_is_refused_inside_one_of_a_single_control():
    with pytest.raises(ValueError, match="Scaled is on one control, but holds LBFGS"):
        first_steps([Scaled(vmpt.LBFGS(vmpt.L2()), 2), vmpt.L2()], 2)
