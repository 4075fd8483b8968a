"""Poisson control, on the tape and as matrices for Clarabel."""

import clarabel
import numpy as np
import scipy.sparse as sparse
from firedrake import *
from firedrake.adjoint import *
from problems import taping


class PoissonControl:
    """min ½‖u - target‖² + α/2·‖m - offset‖², with -Δu + reaction·u = m + source."""

    def __init__(self, mesh, target, alpha, source=0, offset=0, reaction=0):
        self.space = space = FunctionSpace(mesh, "CG", 1)
        self.m, self.u = Function(space, name="m"), Function(space, name="u")
        self.target, self.alpha, dA = target, alpha, dx(degree=4)
        p, v = TrialFunction(space), TestFunction(space)
        self.walls = [] if reaction else [DirichletBC(space, 0, "on_boundary")]
        self.a = (inner(grad(p), grad(v)) + Constant(reaction) * p * v) * dx
        with taping():
            self.control = Control(self.m)
            solve(self.a == (self.m + source) * v * dA, self.u, self.walls)
            terms = (self.u - target) ** 2 + Constant(alpha) * (self.m - offset) ** 2
            self.rf = ReducedFunctional(assemble(terms / 2 * dA), self.control)

    def by_clarabel(self, bounds=(-1e3, 1e3), mean=None, state=(-1e3, 1e3), l1=0.0):
        """Return the optimal control and j, without source or offset. The unknowns: m, u, |m|."""
        space, n = self.space, self.space.dim()
        mass = matrix(assemble(TrialFunction(space) * TestFunction(space) * dx))
        stiffness, inside = matrix(assemble(self.a, bcs=self.walls)), np.ones(n)
        for wall in self.walls:
            inside[wall.nodes] = 0
        load, volumes, one = (
            sparse.diags_array(inside) @ mass,
            mass.sum(axis=1),
            sparse.eye_array(n),
        )
        target, zero = self.target.dat.data_ro, 0 * one
        equal = [([-load, stiffness, zero], np.zeros(n))]
        if mean is not None:
            equal.append(
                ([sparse.csr_array(volumes[None]), zero.tocsr()[:1], zero.tocsr()[:1]], [mean])
            )
        below = [
            ([s * one, zero, zero], np.full(n, s * b)) for s, b in zip((-1, 1), bounds, strict=True)
        ]
        below += [
            ([zero, s * one, zero], np.full(n, s * b)) for s, b in zip((-1, 1), state, strict=True)
        ]
        below += [([s * one, zero, -one], np.zeros(n)) for s in (-1, 1)]
        below += [([zero, zero, one], np.full(n, 1e3))]
        hessian = sparse.block_diag([self.alpha * mass, mass, zero])
        linear = np.concatenate([np.zeros(n), -mass @ target, l1 * volumes])
        x, value = quadratic_program(hessian, linear, equal, below, scale=n / self.alpha)
        return x[:n], value + target @ mass @ target / 2


def matrix(assembled):
    return sparse.csr_array(assembled.petscmat.getValuesCSR()[::-1])


def quadratic_program(hessian, linear, equal, below, scale=1.0):
    """Minimise ½xᵀHx + ⟨linear, x⟩. Each constraint is a list of blocks, and its limits."""
    rows = sparse.block_array([blocks for blocks, _ in equal + below])
    counts = [sum(len(limits) for _, limits in kind) for kind in (equal, below)]
    cones = [clarabel.ZeroConeT(counts[0]), clarabel.NonnegativeConeT(counts[1])]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_rel, settings.tol_gap_abs = False, 1e-12, 1e-12
    limits = np.concatenate([limits for _, limits in equal + below])
    quadratic, rows = sparse.csc_matrix(sparse.triu(scale * hessian)), sparse.csc_matrix(rows)
    solution = clarabel.DefaultSolver(
        quadratic, scale * linear, rows, limits, cones, settings
    ).solve()
    assert "Solved" in str(solution.status)
    return np.array(solution.x), solution.obj_val / scale


def bumps(n, alpha=1e-3, comm=COMM_WORLD):
    """A target with a hill and a smaller hollow."""
    x, y = SpatialCoordinate(mesh := UnitSquareMesh(n, n, comm=comm))
    target = Function(FunctionSpace(mesh, "CG", 1))
    return PoissonControl(
        mesh, target.interpolate(sin(2 * pi * x) * sin(pi * y) / exp(x) / 2), alpha
    )


def dirac_multiplier(level):
    """Deckelnick and Hinze's example on the disc, with its limit on u and its exact control.

    u = m = 4 touches r² + 4 at the centre. The adjoint state is p, so the multiplier is δ there.
    """
    x = SpatialCoordinate(mesh := UnitDiskMesh(level))
    p = (inner(x, x) - ln(inner(x, x))) / (4 * pi)
    problem = PoissonControl(mesh, 4 + 1 / pi - p, 1.0, offset=4 + p, reaction=1)
    return problem, inner(x, x) + 4, Constant(4)


def soft_threshold(n, alpha=0.5, beta=0.5, bound=0.5):
    """Song, Yu, Wang and Zhang's sparse example, with its exact control.

    The data are made from the state u and the adjoint p, and m is p/α, shrunk by β/α and clipped.
    """
    x, y = SpatialCoordinate(mesh := UnitSquareMesh(n, n))
    u, p = sin(pi * x) * sin(pi * y), 2 * beta * sin(2 * pi * x) * exp(x / 2) * sin(4 * pi * y)
    m = sign(p) * min_value(max_value(abs(p) - beta, 0) / alpha, bound)
    return PoissonControl(mesh, u - div(grad(p)), alpha, source=-div(grad(u)) - m), m


def relative_error(function, values):
    return np.linalg.norm(function.dat.data_ro - values) / np.linalg.norm(values)


def ramped_heating(steps):
    """A lagging temperature follows a square wave. Return rf, the rates and the best heating."""
    wanted, limit, keeps = np.sign(np.sin(np.linspace(0.1, 11, steps))), 12 / steps, 1 - 20 / steps
    with taping():
        heating, temperature, j = [AdjFloat(0.0) for _ in range(steps)], 0.0, 0.0
        controls = [Control(value) for value in heating]
        for value, target in zip(heating, wanted.tolist(), strict=True):
            temperature = keeps * temperature + (1 - keeps) * value
            j = j + (temperature - target) ** 2 + 0.05 * value**2
        rates = [after - before for before, after in zip([0.0, *heating], heating, strict=False)]
        rf = ReducedFunctional(j, controls)
    lags = np.subtract.outer(np.arange(steps), np.arange(steps))
    response = np.tril((1 - keeps) * keeps ** np.abs(lags))
    hessian = sparse.csr_array(response.T @ response + 0.05 * np.eye(steps))
    differences = sparse.eye_array(steps) - sparse.eye_array(steps, k=-1)
    below = [([sign * differences], np.full(steps, limit)) for sign in (-1, 1)]
    return rf, rates, limit, quadratic_program(hessian, -response.T @ wanted, [], below)[0]
