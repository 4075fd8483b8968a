"""The L¹ term and the largest of several functionals, against Clarabel and exact solutions."""

import numpy as np
import pytest
import scipy.optimize
from convex_control import bumps, relative_error, soft_threshold
from firedrake import *
from firedrake.adjoint import *
from optimality import gathered
from problems import run, taping
from pyadjoint import maximize

import firedrake_vmpt as vmpt


@pytest.mark.parametrize("subproblem", ["pdas", "tao"])
@pytest.mark.parametrize("limits", [{}, {"bounds": (-3, 4), "mean": 0.5}])
def test_l1_has_clarabels_control_and_zeros(limits, subproblem):
    problem = bumps(10)
    expected, value = problem.by_clarabel(l1=1e-3, **limits)
    keywords = {"bounds": limits.get("bounds"), "constraints": [vmpt.Mean(0.5)] * bool(limits)}
    result = run(problem.rf, {"subproblem": subproblem}, nonsmooth=vmpt.L1(1e-3), **keywords)
    assert relative_error(result.control, expected) < 1e-4
    assert np.array_equal(result.control.dat.data_ro == 0, np.abs(expected) < 1e-6)
    assert result.objective == pytest.approx(value, rel=1e-8)


@pytest.mark.parallel([1, 2])
def test_a_sparse_control_converges_in_solves_that_hardly_grow():
    errors, solves = [], []
    for n in (8, 16, 32, 64):
        problem, exact = soft_threshold(n)
        result = run(problem.rf, bounds=(-0.5, 0.5), nonsmooth=vmpt.L1(0.5))
        errors.append(assemble((result.control - exact) ** 2 * dx(degree=4)) ** 0.5)
        solves.append(result.objective_evaluations + result.derivative_evaluations)
    assert errors[-1] < errors[1] / 4 and max(solves) <= 2 * solves[0]


def test_l1_acts_on_its_own_control_and_stays_a_cost_under_maximize():
    with taping():
        a, b, c = AdjFloat(5.0), AdjFloat(-5.0), AdjFloat(1.0)
        gain = -((a - 0.2) ** 2 + (b - 2) ** 2 + (c + 0.1) ** 2) / 2
        rf = ReducedFunctional(gain, [Control(a), Control(b), Control(c)])
    terms = [vmpt.L1(0.5, control=0), vmpt.L1(0.5, control=1)]
    found, result = maximize(rf, "VMPT", nonsmooth=terms, options={"disp": False}, full_output=True)
    assert found[0] == 0 and found[1:] == pytest.approx([1.5, -0.1])
    assert result.objective == pytest.approx(-(0.2**2 + 0.5**2) / 2 - 0.75)


def test_l1_goes_through_a_continuation():
    def build(mesh, start):
        m, (x,) = Function(FunctionSpace(mesh, "DG", 0)).interpolate(start), SpatialCoordinate(mesh)
        rf = ReducedFunctional(assemble((m - x) ** 2 / 2 * dx), Control(m))
        return vmpt.VMPTSolver(MinimizationProblem(rf), nonsmooth=vmpt.L1(0.5))

    stages, quiet = [vmpt.Stage(), vmpt.Stage(refine=1)], {"disp": False, "self_check": False}
    control = vmpt.continuation(build, UnitIntervalMesh(2), stages, options=quiet).control
    assert np.sort(control.dat.data_ro) == pytest.approx([0, 0, 0.125, 0.375])


@pytest.mark.parallel([1, 2])
def test_three_quadratics_share_one_replay_and_meet_the_optimality_conditions():
    problem = bumps(8)
    (x, y), replays = SpatialCoordinate(problem.space.mesh()), problem.rf.tape
    continue_annotation()
    rfs = [
        ReducedFunctional(
            assemble(((problem.u - t) ** 2 + 1e-3 * problem.m**2) * dx), problem.control
        )
        for t in (4.8 * x * y * (1 - x) * (1 - y), 0.4 * x * y, 0.6 * (0.5 - x))
    ]
    pause_annotation()
    result = run(vmpt.Maximum(rfs))
    assert replays.recompute_count <= result.objective_evaluations <= 30
    values, weights = np.array([rf(result.control) for rf in rfs]), np.array(result.weights)
    slopes = np.array([gathered(rf.derivative()) for rf in rfs])
    assert values == pytest.approx(result.values) and result.objective == max(result.values)
    assert weights.sum() == pytest.approx(1) and np.count_nonzero(weights) > 1
    assert weights @ values == pytest.approx(values.max(), rel=1e-8)
    assert np.abs(weights @ slopes).max() < 1e-5 * np.abs(slopes).max()


@pytest.mark.parametrize("seed", range(8))
def test_the_largest_of_functionals_on_their_own_tapes_agrees_with_slsqp(seed):
    random = np.random.default_rng(seed)
    centres, scales = random.normal(size=(5, 3)), 10 ** random.uniform(-1, 1, (5, 3))
    level = lambda k, x: sum(
        float(scales[k, i]) * (x[i] - float(centres[k, i])) ** 2 for i in range(3)
    )
    numbers, rfs = [AdjFloat(v) for v in 3 * random.normal(size=3)], []
    for k in range(5):
        with taping():
            rfs.append(ReducedFunctional(level(k, numbers), [Control(v) for v in numbers]))
    result = run(vmpt.Maximum(rfs), bounds=[[-0.5] * 3, [2] * 3])
    above = {"type": "ineq", "fun": lambda z: [z[3] - level(k, z) for k in range(5)]}
    bounds, tight = [(-0.5, 2)] * 3 + [(0, None)], {"ftol": 1e-12}
    peer = scipy.optimize.minimize(
        lambda z: z[3], [0, 0, 0, 99], constraints=above, bounds=bounds, options=tight
    )
    assert result.objective == pytest.approx(peer.fun, rel=1e-6)


def test_bad_arguments_are_named():
    problem, other = bumps(4), bumps(4)
    x = SpatialCoordinate(problem.space.mesh())
    for task, cause in [
        (lambda: vmpt.L1(-1.0), "finite number ≥ 0"),
        (lambda: run(problem.rf, nonsmooth=0.1), "takes L1"),
        (lambda: run(problem.rf, nonsmooth=vmpt.L1(x[0] - 0.5)), "negative or not finite"),
        (lambda: vmpt.Maximum(problem.rf), "takes a list"),
        (lambda: vmpt.Maximum([]), "has 0 functionals"),
        (lambda: vmpt.Maximum([problem.rf, other.rf]), "the same controls"),
        (lambda: maximize(vmpt.Maximum([problem.rf]), "VMPT"), "only be minimised"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            task()


@pytest.mark.parametrize("tilt", [0, 4])
def test_l1_under_a_mean_of_zero_from_a_start_of_zero(tilt):
    """The mean's multiplier takes away the 5, and the rest is soft thresholding."""
    mesh = UnitIntervalMesh(8)
    space = FunctionSpace(mesh, "DG", 0)
    target = Function(space).interpolate(tilt * (SpatialCoordinate(mesh)[0] - 0.5))
    m = Function(space)
    with taping():
        rf = ReducedFunctional(assemble((m - target - 5) ** 2 * dx), Control(m))
    result = run(rf, constraints=vmpt.Mean(0.0), nonsmooth=vmpt.L1(1.0))
    values = target.dat.data_ro
    expected = np.sign(values) * np.maximum(abs(values) - 0.5, 0)
    assert result.control.dat.data_ro == pytest.approx(expected, abs=1e-6)
