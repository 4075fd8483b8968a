"""Points that are drawn towards targets and must keep apart, for the tests and the benchmarks."""

import numpy as np
import scipy.optimize
from firedrake.adjoint import *
from problems import taping
from pyadjoint import AdjFloat

import firedrake_vmpt as vmpt


class Layout:
    """min Σ wᵢ·|pᵢ - tᵢ|² with |pᵢ - pⱼ| ≥ 1, from a grid. The targets lie at random in its box."""

    def __init__(self, count, seed=0, spacing=2.0):
        rng = np.random.default_rng(seed)
        side = int(np.ceil(count**0.5))
        self.size = spacing * (side - 1)
        self.start = spacing * np.array([divmod(k, side) for k in range(count)], float).ravel()
        self.targets = (self.start + rng.normal(size=2 * count)).clip(0, self.size)
        self.weights = rng.uniform(1, 3, count).repeat(2)
        self.first, self.second = np.triu_indices(count, 1)
        self.bounds = [[0.0] * 2 * count, [self.size] * 2 * count]

    def j(self, x):
        return sum(
            float(w) * (s - float(t)) ** 2
            for s, t, w in zip(x, self.targets, self.weights, strict=True)
        )

    def gradient(self, x):
        return 2 * self.weights * (x - self.targets)

    def slacks(self, x):
        points = np.reshape(x, (-1, 2))
        return ((points[self.first] - points[self.second]) ** 2).sum(axis=1) - 1

    def jacobian(self, x):
        points = np.reshape(x, (-1, 2))
        rows = np.zeros((len(self.first), *points.shape))
        pairs = np.arange(len(rows))
        rows[pairs, self.first] = 2 * (points[self.first] - points[self.second])
        rows[pairs, self.second] = -rows[pairs, self.first]
        return rows.reshape(len(rows), -1)

    def taped(self, as_limits):
        """Return j's functional, and the constraints: a `Limit` for each pair, or one class."""
        x = [AdjFloat(value) for value in self.start]
        with taping():
            controls = [Control(number) for number in x]
            rf = ReducedFunctional(self.j(x), controls)
            if not as_limits:
                return rf, Apart(self)
            squares = [
                (x[2 * a] - x[2 * b]) ** 2 + (x[2 * a + 1] - x[2 * b + 1]) ** 2
                for a, b in zip(self.first, self.second, strict=True)
            ]
        return rf, [vmpt.Limit(ReducedFunctional(s, controls), at_least=1) for s in squares]

    def by_slsqp(self):
        return scipy.optimize.minimize(
            self.j,
            self.start,
            jac=self.gradient,
            method="SLSQP",
            bounds=list(zip(*self.bounds, strict=True)),
            constraints={"type": "ineq", "fun": self.slacks, "jac": self.jacobian},
            options={"ftol": 1e-10, "maxiter": 1000},
        )

    def kkt_residual(self, x):
        """Return what the best multipliers of the right sign leave of j', relative to j'."""
        identity = np.eye(len(x))
        normals = [
            self.jacobian(x)[self.slacks(x) < 1e-5],
            identity[x <= 0],
            -identity[x >= self.size],
        ]
        gradient = self.gradient(x)
        return scipy.optimize.nnls(np.vstack(normals).T, gradient)[1] / np.linalg.norm(gradient)


class Apart(InequalityConstraint):
    def __init__(self, layout):
        self.layout = layout

    def function(self, m):
        return self.layout.slacks(np.array(m, float))

    def jacobian(self, m):
        return self.layout.jacobian(np.array(m, float))
