"""Adaptive bases: the first step, the fit to later ones, and the solves that they save."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from problems import nearest, poisson_control, run, taping
from suite import methods
from suite.families import FAMILIES, SET_ASIDE, TUNING
from suite.runs import Case, geometric_mean

import firedrake_vmpt as vmpt
from firedrake_vmpt.linalg.layout import Layout
from firedrake_vmpt.method.parts import Parts
from firedrake_vmpt.metrics.adaptive import Fit, Images, refitted

GO_ON = {"error_on_nonconvergence": False}


def test_a_third_of_the_suite_is_set_aside():
    assert len(FAMILIES) == 3 * len(SET_ASIDE) == 21 and not set(SET_ASIDE) & set(TUNING)


@pytest.mark.parametrize("family", ["poisson_source", "plume_source"])
def test_the_default_takes_fewer_solves_than_l_bfgs_b(family, tmp_path, monkeypatch):
    monkeypatch.setattr("suite.runs._folder", lambda: tmp_path)
    ratios = []
    for case in (Case(family, seed) for seed in (1, 2, 3)):
        ours = case.solves(case.history(methods.default))
        ratios.append(np.divide(ours, case.solves(case.history(methods.l_bfgs_b))))
    assert np.all(geometric_mean(ratios) <= [1.0, 0.75]) and np.max(ratios) <= 1.6


@pytest.mark.parallel([1, 2])
def test_the_first_evaluation_after_the_start_is_polyaks_step():
    """For j = ½‖m - 3‖², that step ends at the optimum."""
    rf = nearest(Constant(3), FunctionSpace(UnitSquareMesh(4, 4), "CG", 1))
    result = run(rf, GO_ON | {"maxiter": 1}, metric=vmpt.LBFGS(vmpt.L2(7, adaptive=True)))
    assert result.history[1].objective_evaluations == 2
    assert np.allclose(result.control.dat.data_ro, 3)


def test_the_chosen_metric_repeats_the_run():
    first = run(poisson_control().rf)
    again = run(poisson_control().rf, metric=eval(repr(first.metric), vars(vmpt)))
    assert [r.objective for r in again.history] == [r.objective for r in first.history]


@pytest.mark.parallel([1, 2])
def test_l2_gains_the_gradient_term_that_the_steps_show():
    """In a fixed L² metric, the iterations would grow with the number of cells."""
    counts = []
    for cells in (20, 320):
        mesh = UnitIntervalMesh(cells)
        m = Function(FunctionSpace(mesh, "CG", 1))
        (x,) = SpatialCoordinate(mesh)
        with taping():
            rf = ReducedFunctional(assemble((m.dx(0) ** 2 + (m - x) ** 2) * dx), Control(m))
        counts.append(run(rf, metric=vmpt.LBFGS(vmpt.L2(lumped=True, adaptive=True))).iterations)
    assert max(counts) <= 12


def test_numbers_of_a_series_recover_from_a_wrong_common_unit():
    units = np.geomspace(1e-3, 1e3, 15)
    numbers = [AdjFloat(0.0) for _ in units]
    with taping():
        controls = list(map(Control, numbers))
        j = sum((number / unit - 1) ** 2 for number, unit in zip(numbers, units, strict=True))
    result = run(ReducedFunctional(j, controls))
    assert np.allclose(np.array(result.control, float), units, rtol=1e-5)
    assert result.iterations <= 60


def test_a_series_shares_its_unit_also_where_j_hardly_sees_its_members():
    """By their own slopes, the early rates would get units that are 1e9 times too large."""
    rates = [AdjFloat(0.0) for _ in range(30)]
    with taping():
        controls = list(map(Control, rates))
        level = sum(rate / 2**age for age, rate in enumerate(rates))
        j = (level - 1) ** 2 + sum(rate**2 for rate in rates)
    result = run(ReducedFunctional(j, controls))
    assert result.objective == pytest.approx(3 / 7) and result.iterations <= 5


@pytest.mark.parametrize("showing", [1, 20])
def test_a_series_gains_a_gradient_term_only_if_most_of_its_fields_show_one(showing):
    """Each of 20 fields has 8 nodes on a ring, and a step along two of the ring's modes."""
    labels = np.repeat(np.arange(20), 8)
    parts = Parts(Layout(COMM_SELF, len(labels)), labels, np.zeros(20, bool))
    smooth, rough = np.ones(len(labels)), (-1.0) ** np.arange(len(labels))
    s = smooth + rough
    images = Images(0 * s, s, stiffness=4 * rough, diagonal=smooth, is_fitted=smooth)
    y = s + 3 * images.stiffness * (labels < showing)
    ones = np.ones(20)
    fit = refitted(Fit(ones, 0 * ones, 0 * ones, ones), parts, s, y, images)
    assert np.allclose(fit.kappa, 3 if showing == 20 else 0)
