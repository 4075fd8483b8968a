"""A constraint means what the user's object means, in any units."""

import itertools
import logging

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from optimality import gathered
from problems import nearest, run, taping

import firedrake_vmpt as vmpt


@pytest.fixture
def mesh():
    return UnitSquareMesh(6, 4)


@pytest.fixture
def cells(mesh):
    return FunctionSpace(mesh, "DG", 0)


def pulled_to_two(space):
    """min ∫(m - 2)², and the size ∫m²."""
    m = Function(space).assign(0.1)
    with taping():
        control = Control(m)
        j, size = (assemble((m - Constant(centre)) ** 2 * dx) for centre in (2, 0))
        return ReducedFunctional(j, control), ReducedFunctional(size, control)


class Tripled(ReducedFunctional):
    def __call__(self, values):
        return 3 * super().__call__(values)

    def derivative(self, adj_input=1.0, apply_riesz=False):
        return super().derivative(3 * adj_input, apply_riesz)


class Shifted(ReducedFunctional):
    """Replays its tape at m + 1."""

    def __call__(self, m):
        return super().__call__(Function(m.function_space()).assign(m + 1))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("changed", "best"),
    [
        (lambda c: Tripled(c.functional, c.controls[0]), 0.5),
        (lambda c: Shifted(c.functional, c.controls[0]), 0.75**0.5 - 1),
        (lambda c: ReducedFunctional(c.functional, c.controls[0], scale=12), 0.25),
        (lambda c: Tripled(c.functional, c.controls[0], scale=4), 0.25),
    ],
)
def test_a_limit_is_on_what_its_functional_returns(cells, changed, best):
    rf, size = pulled_to_two(cells)
    result = run(rf, constraints=vmpt.Limit(changed(size), at_most=0.75))
    assert np.allclose(gathered(result.control), best, atol=1e-4)


def test_a_limit_that_is_flat_at_the_start(cells):
    rf, size = pulled_to_two(cells)
    rf(Function(cells))
    result = run(rf, constraints=vmpt.Limit(size, at_least=9))
    assert np.allclose(gathered(result.control), 3, atol=1e-4)


def test_a_limit_beside_a_j_that_moves_its_tape_elsewhere(cells):
    rf, size = pulled_to_two(cells)
    result = run(Shifted(rf.functional, rf.controls[0]), constraints=vmpt.Limit(size, at_most=0.25))
    assert np.allclose(gathered(result.control), 0.5, atol=1e-4)


def test_the_hooks_of_a_limit_run_and_count(cells):
    m, weight, seen = Function(cells).assign(0.1), Constant(1), []
    with taping():
        control = Control(m)
        rf = ReducedFunctional(assemble((m - Constant(2)) ** 2 * dx), control)
        size = ReducedFunctional(assemble(weight * m**2 * dx), control)
    size.eval_cb_pre = lambda _: weight.assign(4)
    size.eval_cb_post = lambda value, _: seen.append(value)
    result = run(rf, constraints=vmpt.Limit(size, at_most=1))
    assert np.allclose(gathered(result.control), 0.5, atol=1e-4)
    assert seen[-1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parallel([1, 2])
def test_a_hook_that_writes_to_the_tape_at_every_call(cells):
    m, target = Function(cells).assign(0.1), Function(cells).assign(2)
    with taping():
        control = Control(m)
        rf = ReducedFunctional(assemble((m - target) ** 2 * dx), control)
        size = ReducedFunctional(assemble(m**2 * dx), control)
    limit = vmpt.Limit(size, at_most=1)
    size.eval_cb_pre = lambda _: Control(target).update(Function(cells).assign(2))
    assert np.allclose(gathered(run(rf, constraints=limit).control), 1, atol=1e-4)

    values = itertools.count(3)
    size.eval_cb_pre = lambda _: Control(target).update(Function(cells).assign(next(values)))
    with pytest.raises(ValueError, match="another value each time"):
        run(rf, constraints=limit)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", [ReducedFunctional, Tripled])
def test_a_limit_that_is_cut_off_is_refused(cells, kind):
    rf, size = pulled_to_two(cells)
    rf.optimize_tape()
    with pytest.raises(ValueError, match="optimize_tape"):
        run(rf, constraints=vmpt.Limit(kind(size.functional, size.controls), at_most=1))


@pytest.mark.parametrize("kind", [ReducedFunctional, Tripled])
def test_a_limit_on_some_controls_prints_nothing(cells, kind, caplog, capfd):
    a, b = Function(cells).assign(0.1), Function(cells)
    with taping():
        controls = [Control(a), Control(b)]
        size, first, second = (
            assemble((m - Constant(centre)) ** 2 * dx) for m, centre in ((a, 0), (a, 2), (b, 2))
        )
        rf = ReducedFunctional(first + second, controls)
    most = 3 if kind is Tripled else 1
    with caplog.at_level(logging.WARNING):
        for own in (controls, controls[0]):
            found = run(rf, constraints=vmpt.Limit(kind(size, own), at_most=most)).control
            assert np.allclose([gathered(m) for m in found], [[1], [2]], atol=1e-4)
    assert not caplog.records and capfd.readouterr() == ("", "")
    with pytest.raises(ValueError, match="depends on control 1"):
        run(rf, constraints=vmpt.Limit(Tripled(rf.functional, controls[0]), at_most=9))


def phases(mesh):
    return VectorFunctionSpace(mesh, "CG", 1, dim=3)


@pytest.mark.parallel([1, 2])
def test_a_cost_is_one_mean():
    space, prices = phases(RectangleMesh(3, 2, 2, 1)), np.array([3.0, 1.0, 0.0])
    target = np.array([0.5, 0.3, 0.2])
    for weight in (list(prices), prices, Constant(prices), as_vector([Constant(3), 1, 0])):
        cost = vmpt.Mean(at_most=0.8, weight=weight)
        result = run(nearest(Constant(target), space), constraints=cost)
        assert np.allclose(gathered(result.control), target - prices / 10, atol=1e-5)
    each = vmpt.Mean([0.1, None, 0.7], weight=[3, 1, 2])
    result = run(nearest(Constant(target), space), constraints=each)
    assert np.allclose(gathered(result.control), [0.1, 0.3, 0.7], atol=1e-5)
    with pytest.raises(ValueError, match="has 2 components, but the control has 3"):
        run(nearest(Constant(target), space), constraints=vmpt.Mean(1, weight=[1, 2]))


@pytest.mark.parallel([1, 2])
def test_fixed_leaves_a_component_free(mesh):
    rf = nearest(Constant([0.5, 0.3, 0.2]), phases(mesh))
    fixed = vmpt.Fixed([None, None, 0.6], np.array([1, 2]), control=np.int64(0))
    metric = vmpt.L2(lumped=True)
    result = run(rf, constraints=[vmpt.Simplex(), fixed], metric=vmpt.LBFGS(metric))
    found = gathered(result.control)
    is_fixed = found[:, 2] == 0.6
    assert is_fixed.sum() == 10 and np.allclose(found[is_fixed], [0.3, 0.1, 0.6], atol=1e-4)
    with pytest.raises(ValueError, match="at least one component"):
        vmpt.Fixed([None, None], 1)


@pytest.mark.parallel([1, 2])
def test_a_conflict_names_all_that_take_part_and_no_others(mesh):
    idle = [vmpt.Mean(at_most=[None, 5, None]), vmpt.Fixed([None, None, 0], 2)]
    for bounds, constraints, names in [
        (
            (None, 0.7),
            [vmpt.Mean([0.69, None, None]), vmpt.Fixed([0, None, None], 1)],
            "component 0 of Mean([0.69, None, None]), the bounds, Fixed([0, None, None], 1).",
        ),
        (
            (-9, 9),
            [vmpt.Simplex(), vmpt.Mean(at_least=4, weight=[3, 1, 1])],
            "Mean(at_least=4), Simplex(). The others allow means from 1 to 3.",
        ),
        (
            (None, [1, 0.2, 0.2]),
            [vmpt.Simplex(), vmpt.Fixed([0.5, None, None], ds(1))],
            "the bounds, Simplex(), Fixed([0.5, None, None], ds(1)).",
        ),
        (
            (-9, 9),
            [vmpt.Fixed(1, 1), DirichletBC(phases(mesh), 0, 3)],
            "Fixed(1, 1), the DirichletBC on 3.",
        ),
    ]:
        rf = nearest(Constant([0.5, 0.3, 0.2]), phases(mesh))
        with pytest.raises(ValueError) as refusal:
            run(rf, bounds=bounds, constraints=[*idle, *constraints])
        assert f"all of: {names}" in str(refusal.value)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1e12, 0), (1, 1e12), (1e-9, 1)])
def test_constraints_do_not_depend_on_units_or_offsets(cells, unit, offset):
    def solve(*constraints):
        m = Function(cells).assign(offset + 0.5 * unit)
        with taping():
            j = assemble(((m - Constant(offset)) / Constant(unit) - Constant(2)) ** 2 * dx)
        bounds, metric = (offset, offset + unit), vmpt.L2(2 / unit**2)
        options = {"maxiter": 30, "error_on_nonconvergence": False}
        rf = ReducedFunctional(j, Control(m))
        result = run(rf, options, bounds=bounds, constraints=constraints, metric=metric)
        return (gathered(result.control) - offset) / unit

    assert np.allclose(solve(vmpt.Mean(offset + 0.55 * unit)), 0.55, atol=5e-3)
    with pytest.raises(ValueError, match="Mean.*the bounds.*allow means from"):
        solve(vmpt.Mean(offset + 1.1 * unit))
    with pytest.raises(ValueError, match="all of: Mean.*Mean"):
        solve(vmpt.Mean(offset + 0.5 * unit), vmpt.Mean(at_least=offset + 0.6 * unit))
    with pytest.raises(ValueError, match="outside the bounds"):
        solve(vmpt.Fixed(offset + 1.01 * unit, dx))


class Ball(InequalityConstraint):
    """0.75 - ∫(m/unit)² - ∫m/unit ≥ 0, which looks affine to a probe of the wrong size."""

    def __init__(self, unit):
        self.unit = Constant(unit)

    def form(self, m):
        return ((m / self.unit) ** 2 + m / self.unit) * dx

    def function(self, m):
        return [0.75 - assemble(self.form(m[0]))]

    def jacobian(self, m):
        return [assemble(-derivative(self.form(m[0]), m[0]))]


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_a_curved_constraint_is_not_taken_for_affine_in_other_units(cells, unit):
    result = run(nearest(Constant(2 * unit), cells), constraints=Ball(unit))
    assert np.allclose(gathered(result.control) / unit, 0.5, atol=1e-4)


@pytest.mark.parallel([1, 2])
def test_a_riesz_map_holds_its_boundary_at_the_start(mesh):
    space = FunctionSpace(mesh, "CG", 1)
    m, edge = Function(space).assign(0.25), DirichletBC(space, 0, "on_boundary")
    with taping():
        control = Control(m, riesz_map=RieszMap(space, "H1", bcs=edge))
        rf = ReducedFunctional(assemble((m - Constant(2)) ** 2 * dx), control)
    expected, test = Function(space), TestFunction(space)
    solve((expected - 2) * test * dx == 0, expected, DirichletBC(space, 0.25, "on_boundary"))
    found = run(rf, {"rtol": 1e-8}).control
    assert np.all(found.dat.data_ro_with_halos[edge.nodes] == 0.25)
    assert np.allclose(gathered(found), gathered(expected), atol=1e-4)


@pytest.mark.parallel([1, 2])
def test_a_restricted_space_keeps_its_boundary_under_any_metric(mesh):
    whole = FunctionSpace(mesh, "CG", 1)
    expected, test = Function(whole), TestFunction(whole)
    solve((expected - 2) * test * dx == 0, expected, DirichletBC(whole, 0, "on_boundary"))
    rf = nearest(Constant(2), RestrictedFunctionSpace(whole, ["on_boundary"]))
    metric = vmpt.FormMetric(lambda p, y, _: p * y * dx)
    assert errornorm(expected, run(rf, metric=vmpt.LBFGS(metric)).control) < 1e-5
    with pytest.raises(ValueError, match="the bounds, the start on the restricted"):
        run(rf, bounds=(1, 3))


def test_bounds_hold_everywhere_on_dg1_with_nodes_at_the_corners(mesh, recwarn):
    space = FunctionSpace(mesh, "DG", 1, variant="equispaced")
    found = run(nearest(4 * SpatialCoordinate(mesh)[0] - 1.5, space), bounds=(0, 1)).control
    near_corners = [[i / 6 + 1e-9, 0.25 + 1e-9] for i in range(6)]
    values = PointEvaluator(mesh, near_corners).evaluate(found)
    assert values.min() >= -1e-12 and values.max() <= 1 + 1e-12
    assert not [warning for warning in recwarn if "bounds" in str(warning.message)]


def test_a_symmetric_tensor_takes_whole_tensors_as_bounds_and_values(mesh):
    space = TensorFunctionSpace(mesh, "DG", 0, symmetry=True)
    rf = nearest(Constant([[5, 5], [5, 5]]), space)
    fixed = vmpt.Fixed([[None, None], [None, 0.5]], dx)
    result = run(rf, bounds=(None, Constant([[1, 2], [2, 3]])), constraints=fixed)
    assert norm(result.control - Constant([[1, 2], [2, 0.5]])) < 1e-12
    with pytest.raises(ValueError, match="not symmetric"):
        run(rf, bounds=(None, Constant([[1, 2], [0, 3]])))


def test_the_mean_of_a_trace_is_over_its_facets(mesh):
    m = Function(FunctionSpace(mesh, "DGT", 0))
    with taping():
        rf = ReducedFunctional(assemble(m**2 * ds + avg(m) ** 2 * dS), Control(m))
    assert np.allclose(gathered(run(rf, constraints=vmpt.Mean(2)).control), 2, atol=1e-5)
    with pytest.raises(ValueError, match="only on facets"):
        run(rf, constraints=vmpt.Mean(2, measure=dx))


def test_a_mean_with_too_few_limits_for_its_weights_is_refused():
    space = VectorFunctionSpace(UnitSquareMesh(2, 2), "CG", 1, dim=3)
    mean = vmpt.Mean(at_most=[0.5, 0.1], weight=[3, 1, 2])
    with pytest.raises(ValueError, match="one number for each of the control's 3 components"):
        run(nearest(Constant([1, 1, 1]), space), constraints=mean)
