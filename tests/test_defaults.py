"""Each feature as it ships: with no options, so with the cache, the self-check and no warning.

Most other tests switch the self-check off, since it compiles pyadjoint's kernels too. These share
one small problem, which SLSQP solves from dense matrices. The demos cover designs, shapes and
time loops at their defaults.
"""

import numpy as np
import pytest
import scipy.optimize
from convex_control import bumps
from firedrake import *
from firedrake.adjoint import *
from problems import taping
from pyadjoint import maximize

import firedrake_vmpt as vmpt

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def dense_matrix(form, **keywords):
    return assemble(form, **keywords).petscmat[:, :]


class Dense:
    """The taped problem, and the same in NumPy: u = G·m, and j is a quadratic in m."""

    def __init__(self):
        self.taped = taped = bumps(4)
        self.mass = dense_matrix(TrialFunction(taped.space) * TestFunction(taped.space) * dx)
        self.volumes = self.mass.sum(axis=1)
        self.points = taped.space.mesh().coordinates.dat.data_ro
        load = self.mass.copy()
        load[taped.walls[0].nodes] = 0
        self.green = np.linalg.solve(dense_matrix(taped.a, bcs=taped.walls), load)

    def squared(self, values):
        return values @ self.mass @ values

    def j(self, m):
        misfit = self.squared(self.green @ m - self.taped.target.dat.data_ro)
        return (misfit + self.taped.alpha * self.squared(m)) / 2

    def energy(self):
        """Return ∫ m² as a functional on the tape of j."""
        continue_annotation()
        value = assemble(self.taped.m**2 * dx)
        pause_annotation()
        return ReducedFunctional(value, self.taped.control)

    def least(self, objective=None, copies=1, zero=None, positive=None, bounds=(None, None)):
        """Return SLSQP's least value, over so many copies of the control."""
        objective = objective or self.j
        kinds = {"eq": zero, "ineq": positive}
        start = np.zeros(copies * len(self.volumes))
        result = scipy.optimize.minimize(
            lambda m: 1e4 * objective(m),
            start,
            method="SLSQP",
            jac="3-point",
            bounds=[bounds] * len(start),
            constraints=[{"type": kind, "fun": c} for kind, c in kinds.items() if c is not None],
            options={"ftol": 1e-10, "maxiter": 1000},
        )
        assert result.success
        return result.fun / 1e4


@pytest.fixture
def dense():
    return Dense()


def assert_checked_and_least(result, least, sign=1):
    assert result.reason is vmpt.Reason.CONVERGED and result.timings["check"] > 0
    assert sign * result.objective == pytest.approx(least, rel=1e-5)


def solved(rf, **keywords):
    return minimize(rf, method="VMPT", full_output=True, **keywords)[1]


@pytest.mark.parametrize(
    "metric",
    [
        None,
        vmpt.L2(),
        vmpt.LBFGS(vmpt.L2(lumped=True)),
        vmpt.LBFGS(vmpt.H1(1e-5, l2=1e-3)),
        vmpt.LBFGS(vmpt.Euclidean()),
        vmpt.LBFGS(vmpt.Prior()),
        vmpt.LBFGS(vmpt.Density()),
        vmpt.LBFGS(vmpt.FormMetric(lambda p, y, control: p * y * dx)),
        vmpt.Newton(vmpt.L2(1e-3)),
        vmpt.SecondOrder(vmpt.L2(1e-3)),
    ],
    ids="default L2 lumped H1 Euclidean Prior Density FormMetric Newton SecondOrder".split(),
)
def test_bounds_under_each_metric(dense, metric):
    result = solved(dense.taped.rf, bounds=(-1, 2), metric=metric)
    assert_checked_and_least(result, dense.least(bounds=(-1, 2)))


def test_a_mean_and_fixed_nodes(dense):
    walls = dense.taped.walls[0].nodes
    result = solved(dense.taped.rf, constraints=[vmpt.Mean(-0.5), vmpt.Fixed(0, "on_boundary")])
    least = dense.least(zero=lambda m: [dense.volumes @ m + 0.5, *m[walls]])
    assert_checked_and_least(result, least)


def test_a_nonlinear_limit(dense):
    result = solved(dense.taped.rf, constraints=vmpt.Limit(dense.energy(), at_most=1))
    assert_checked_and_least(result, dense.least(positive=lambda m: 1 - dense.squared(m)))


def test_a_ufl_constraint(dense):
    ball = UFLInequalityConstraint((1 - dense.taped.m**2) * dx, dense.taped.control)
    result = solved(dense.taped.rf, constraints=ball)
    assert_checked_and_least(result, dense.least(positive=lambda m: 1 - dense.squared(m)))


def test_a_pointwise_limit(dense):
    result = solved(dense.taped.rf, constraints=vmpt.Pointwise(dense.taped.u, at_most=0.02))
    assert_checked_and_least(result, dense.least(positive=lambda m: 0.02 - dense.green @ m))


def test_symmetry(dense):
    mirror = vmpt.Symmetric(lambda x: as_vector([x[1], x[0]]))
    image = np.abs(dense.points[:, None] - dense.points[:, ::-1]).sum(axis=2).argmin(axis=1)
    result = solved(dense.taped.rf, constraints=mirror)
    assert_checked_and_least(result, dense.least(lambda m: dense.j((m + m[image]) / 2)))


def test_l1(dense):
    def split(parts):
        positive, negative = parts.reshape(2, -1)
        return dense.j(positive - negative) + 1e-3 * dense.volumes @ (positive + negative)

    result = solved(dense.taped.rf, nonsmooth=vmpt.L1(1e-3))
    assert_checked_and_least(result, dense.least(split, copies=2, bounds=(0, None)))


def test_the_larger_of_two_functionals(dense):
    energy = dense.energy()
    continue_annotation()
    cost = ReducedFunctional(0.01 * energy.functional, dense.taped.control)
    pause_annotation()
    result = solved(vmpt.Maximum([dense.taped.rf, cost]))
    # j falls as the energy grows, so the two are equal at the optimum.
    least = dense.least(positive=lambda m: 100 * dense.j(m) - dense.squared(m))
    assert_checked_and_least(result, least)


def test_the_simplex():
    space = VectorFunctionSpace(UnitSquareMesh(4, 4), "CG", 1, dim=3)
    m = Function(space).assign(1 / 3)
    target = Constant([0.9, 0.5, -0.2])
    with taping():
        rf = ReducedFunctional(assemble(inner(m - target, m - target) / 2 * dx), Control(m))
    # The nearest point is (0.7, 0.3, 0), which is 0.2 away in each component.
    assert_checked_and_least(solved(rf, constraints=vmpt.Simplex()), 0.06)


def test_maximize(dense):
    continue_annotation()
    gain = ReducedFunctional(-dense.taped.rf.functional, dense.taped.control)
    pause_annotation()
    result = maximize(gain, method="VMPT", full_output=True)[1]
    assert_checked_and_least(result, dense.least(), sign=-1)


def test_a_run_that_resumes(dense, folder):
    def stop(iteration):
        if iteration.index == 2:
            raise StopIteration

    options = {"checkpoint": folder / "run.h5", "resume": True}
    assert not solved(dense.taped.rf, bounds=(-1, 2), options=options, callback=stop).converged
    result = solved(bumps(4).rf, bounds=(-1, 2), options=options)
    assert_checked_and_least(result, dense.least(bounds=(-1, 2)))


def test_a_continuation(dense):
    def build(mesh, start, alpha):
        return MinimizationProblem(bumps(4, alpha).rf, (-1, 2))

    stages = [vmpt.Stage(alpha=1e-2), vmpt.Stage(alpha=1e-3)]
    result = vmpt.continuation(build, UnitSquareMesh(4, 4), stages)
    assert_checked_and_least(result, dense.least(bounds=(-1, 2)))
