"""Bounds and affine constraints."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from optimality import gathered, mean
from problems import nearest, run, taping

import firedrake_vmpt as vmpt


@pytest.fixture
def mesh():
    return UnitSquareMesh(6, 4)


@pytest.fixture
def cells(mesh):
    """On piecewise constants, the nearest admissible function is the clipped target."""
    return FunctionSpace(mesh, "DG", 0)


def ramp(space):
    return Function(space).interpolate(4 * SpatialCoordinate(space.mesh())[0] - 2)


@pytest.mark.parallel([1, 2])
def test_every_spelling_of_a_bound(mesh, cells):
    y = SpatialCoordinate(mesh)[1]
    heights = Function(cells).interpolate(y)
    y_values, target = gathered(heights), ramp(cells)
    for bounds, lower, upper in [
        ((0, None), 0, np.inf),
        ((-np.inf, np.inf), -np.inf, np.inf),
        ([np.int64(-1), np.float32(0.5)], -1, 0.5),
        (np.array([-1.0, 1.0]), -1, 1),
        ((Constant(-1), heights), -1, y_values),
        ((y - 1, 2 * Constant(0.25)), y_values - 1, 0.5),
        ([[-1], [Function(FunctionSpace(mesh, "CG", 1)).interpolate(y)]], -1, y_values),
        ([(0, 1)], 0, 1),
        ((0.5, 0.5), 0.5, 0.5),
    ]:
        found = gathered(run(nearest(target, cells), bounds=bounds).control)
        assert np.allclose(found, gathered(target).clip(lower, upper), atol=1e-6)


def two_controls(space):
    first, second = Function(space), Function(space)
    with taping():
        j = assemble(((first - 9) ** 2 + (second + 9) ** 2) * dx)
        return ReducedFunctional(j, [Control(first), Control(second)])


def test_each_entry_point_reads_two_controls_bounds_as_pyadjoint_does(cells):
    values = lambda controls: [control.dat.data_ro[0] for control in controls]
    assert values(run(two_controls(cells), bounds=[[0, 1], [2, 3]]).control) == [2, 1]
    problem = MinimizationProblem(two_controls(cells), bounds=[(0, 1), (2, 3)])
    assert values(vmpt.VMPTSolver(problem, {"disp": False}).solve()) == [1, 2]
    some = run(two_controls(cells), bounds=[[None, -1], [None, None]]).control
    assert values(some) == pytest.approx([9, -1])
    with pytest.raises(ValueError, match=r"\[\[lb1, lb2\], \[ub1, ub2\]\].*\[\(lb1, ub1\)"):
        run(two_controls(cells), bounds=[(0, 5), (1, 2)])


def test_constraints_and_metrics_for_each_of_two_controls(cells):
    rf = two_controls(cells)
    constraints = [vmpt.Mean(1, control=rf.controls[0]), vmpt.Mean(at_least=2, control=1)]
    result = run(rf, constraints=constraints, metric=[vmpt.LBFGS(vmpt.L2(2)), None])
    assert [mean(control) for control in result.control] == pytest.approx([1, 2])
    assert result.multipliers == pytest.approx([16, -22])
    with pytest.raises(ValueError, match="control="):
        run(rf, constraints=vmpt.Mean(1))


@pytest.mark.parallel([1, 2])
def test_an_infeasible_start_is_projected_before_j_sees_it(mesh, capsys):
    target, seen = Constant([0.9, 0.4, -0.5]), []
    rf = nearest(target, VectorFunctionSpace(mesh, "CG", 1, dim=3))
    rf.eval_cb_pre = lambda control: seen.append(gathered(control))
    constraints = [vmpt.Simplex(), vmpt.Mean([None, None, 0.1])]
    result = run(rf, {"disp": True}, constraints=constraints, bounds=(None, [0.6, 1, 1]))
    assert np.allclose(gathered(result.control), [0.6, 0.3, 0.1], atol=1e-6)
    assert all(x.min() >= 0 and x[:, 0].max() <= 0.6 and np.allclose(x.sum(1), 1) for x in seen)
    assert ("projected" in capsys.readouterr().out) == (COMM_WORLD.rank == 0)


def left_half_marked():
    mesh = UnitSquareMesh(6, 4)
    left = conditional(lt(SpatialCoordinate(mesh)[0], 0.5), 1, 0)
    return RelabeledMesh(mesh, [Function(FunctionSpace(mesh, "DG", 0)).interpolate(left)], [7])


@pytest.mark.parallel([1, 3])
def test_every_way_to_fix_nodes():
    mesh = left_half_marked()
    space, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    xs, ys = (gathered(Function(space).interpolate(c)) for c in (x, y))
    for constraint, where in [
        (vmpt.Fixed(y, 1), xs < 0.01),
        (vmpt.Fixed(y, ds((1, 2))), np.abs(xs - 0.5) > 0.49),
        (DirichletBC(space, y, 2), xs > 0.99),
        (vmpt.Fixed(y, dx(7)), xs < 0.51),
        (vmpt.Fixed(y, gt(x, 0.6)), xs > 0.6),
    ]:
        metric = vmpt.LBFGS(vmpt.L2(lumped=True))
        found = gathered(
            run(nearest(Constant(5), space), constraints=constraint, metric=metric).control
        )
        assert np.allclose(found[where], ys[where], atol=1e-14) and found[~where].min() > 3


def test_a_condition_on_one_component(mesh):
    space = VectorFunctionSpace(mesh, "CG", 1)
    result = run(nearest(Constant([1, 2]), space), constraints=DirichletBC(space.sub(1), 0, 1))
    found = result.control.dat.data_ro
    assert np.allclose(found[:, 0], 1, atol=1e-4) and np.count_nonzero(found[:, 1] == 0) == 5


def test_a_weighted_mean_on_a_region():
    mesh = left_half_marked()
    cells = FunctionSpace(mesh, "DG", 0)
    weight = Function(cells).interpolate(1 + SpatialCoordinate(mesh)[1])
    result = run(
        nearest(Constant(0), cells), constraints=vmpt.Mean(1, measure=dx(7), weight=weight)
    )
    share = assemble(weight * dx(7)) / assemble(weight**2 * dx(7))
    expected = conditional(lt(SpatialCoordinate(mesh)[0], 0.5), Constant(share) * weight, 0)
    assert norm(result.control - expected) < 1e-6


class Volume(InequalityConstraint):
    """3·(limit - ∫m) ≥ 0."""

    def __init__(self, space, limit):
        self.limit, self.row = limit, assemble(-3 * TestFunction(space) * dx)

    def function(self, m):
        return [3 * (self.limit - assemble(m[0] * dx))]

    def jacobian(self, m):
        return [self.row]


class ArrayVolume(Volume):
    """The same, as SciPy and IPOPT want it."""

    def function(self, m):
        return [3 * self.limit + self.row.dat.data_ro @ m]

    def jacobian(self, m):
        return [self.row.dat.data_ro]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("limit", "price"), [(-0.25, 0.25), (0.5, 0)])
def test_a_volume_limit_in_every_form(mesh, cells, limit, price):
    def forms(control):
        yield vmpt.Mean(at_most=limit), 1
        yield UFLInequalityConstraint(2 * (Constant(limit) - control.control) * dx, control), -2
        yield Volume(cells, limit), -3
        yield vmpt.Limit(volume, at_most=limit, affine=True), 1
        yield [vmpt.Mean(at_most=limit), vmpt.Mean(at_most=limit + 1)], 1
        if COMM_WORLD.size == 1:
            yield ArrayVolume(cells, limit), -3

    target, m = ramp(cells), Function(cells)
    with taping():
        control = Control(m)
        rf = ReducedFunctional(assemble((m - target) ** 2 / 2 * dx), control)
        volume = ReducedFunctional(assemble(m * dx), control)
    for constraint, scale in forms(control):
        rf(Function(cells).assign(1))
        means = []
        result = run(
            rf, constraints=constraint, callback=lambda it, m=means: m.append(mean(it.control))
        )
        assert np.allclose(gathered(result.control), gathered(target) - price, atol=1e-6)
        assert scale * result.multipliers[0] == pytest.approx(price, abs=1e-6)
        assert max(means) <= limit + 1e-12


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda V: {"bounds": (1, 0)}, "above its upper"),
        (lambda V: {"bounds": (nan_on_one_rank(V), 1)}, "NaN at 1 nodes"),
        (lambda V: {"bounds": (SpatialCoordinate(UnitSquareMesh(3, 3))[0], 9)}, "another mesh"),
        (lambda V: {"bounds": ("low", 1)}, "is a str"),
        (lambda V: {"bounds": (0, 1, 2)}, "reads bounds"),
        (lambda V: {"bounds": (0, 1), "constraints": vmpt.Mean(2)}, "means from 0 to 1"),
        (
            lambda V: {"constraints": [vmpt.Mean(1), vmpt.Mean(at_most=5), vmpt.Mean(2)]},
            r"of: Mean\(1\), Mean\(2\)\.",
        ),
        (lambda V: {"constraints": vmpt.Mean([0.5, 0.5])}, "one number for each"),
        (lambda V: {"constraints": vmpt.Mean(np.nan)}, "NaN"),
        (lambda V: {"constraints": vmpt.Mean(1, at_most=2)}, "either a value"),
        (lambda V: {"constraints": vmpt.Mean(1, weight=Constant(0))}, "integrates to 0"),
        (lambda V: {"constraints": vmpt.Simplex()}, "not a vector"),
        (lambda V: {"constraints": vmpt.Fixed(0, 1)}, "picks no node"),
        (lambda V: {"bounds": (0, 1), "constraints": vmpt.Fixed(2, dx)}, "outside the bounds"),
        (lambda V: {"constraints": [vmpt.Mean(at_most=1)] * 5001}, "limit is 5,000"),
        (lambda V: {"constraints": {"type": "eq"}}, "not a constraint"),
    ],
)
def test_bad_constraints_are_explained_on_all_ranks(cells, arguments, message):
    rf = nearest(Constant(1), cells)
    rf.eval_cb_pre = lambda _: pytest.fail("j was evaluated")
    with pytest.raises((ValueError, TypeError), match=message):
        run(rf, **arguments(cells))


def nan_on_one_rank(space):
    function = Function(space)
    function.dat.data[: int(COMM_WORLD.rank == 0)] = np.nan
    return function


@pytest.mark.parallel([1, 3])
def test_a_nan_start_and_impossible_simplices_are_explained(mesh, cells):
    rf = nearest(Constant(1), cells)
    rf.controls[0].update(nan_on_one_rank(cells))
    with pytest.raises(ValueError, match="start is NaN"):
        run(rf)
    rf = nearest(Constant([1, 0, 0]), VectorFunctionSpace(mesh, "CG", 1, dim=3))
    with pytest.raises(ValueError, match="must sum to 1"):
        run(rf, constraints=[vmpt.Simplex(), vmpt.Mean([0.5, 0.3, 0.3])])
    with pytest.raises(ValueError, match="no point of the simplex"):
        run(rf, constraints=vmpt.Simplex(), bounds=(0, 0.3))


def test_a_wrong_jacobian_is_found(cells):
    constraint = Volume(cells, 0.5)
    constraint.row *= -1
    with pytest.raises(ValueError, match="not the derivative"):
        run(nearest(Constant(1), cells), constraints=constraint)


def test_fifty_rows():
    space = FunctionSpace(UnitIntervalMesh(100), "DG", 0)
    (x,) = SpatialCoordinate(space.mesh())
    strips = [conditional(lt(abs(50 * x - Constant(k + 0.5)), 0.5), 1, 0) for k in range(50)]
    constraints = [vmpt.Mean(at_most=0.5, weight=strip) for strip in strips]
    centres = Function(space).interpolate(x)
    found = run(nearest(centres, space), constraints=constraints).control.dat.data_ro
    strip_means = (np.floor(50 * centres.dat.data_ro) + 0.5) / 50
    assert np.allclose(found, centres.dat.data_ro - np.maximum(strip_means - 0.5, 0), atol=1e-6)
