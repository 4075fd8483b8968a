"""The specialists' methods and ROL, for serial runs on arrays. A `Trace` stops them."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from firedrake import *
from firedrake.adjoint import *
from other_optimisers import Augmented, as_function, value_and_gradient
from scipy.sparse.linalg import splu
from scipy.special import expit, logit

from inversions import bilaplacians_root, stiffness

ARMIJO = 1e-4


def sparse(form):
    matrix = assemble(form, mat_type="aij").petscmat
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.getSize()).tocsc()


def prior_operators(problem, x, free):
    """Return the prior's Hessian, and the inverse of its block on the free entries.

    For total variation that is the lagged diffusivity, with which Newton's steps do not overshoot.
    """
    space = problem.m.function_space()
    p, v = TrialFunction(space), TestFunction(space)
    if problem.prior == "bilaplacian":
        root, mass = sparse(bilaplacians_root(p, v)), sparse(p * v * dx)
        roots, masses = splu(root), splu(mass)
        return lambda s: root @ masses.solve(root @ s), lambda r: roots.solve(mass @ roots.solve(r))
    weight = stiffness(problem.prior, as_function(space, x))
    matrix = sparse((weight * inner(grad(p), grad(v)) + p * v) * dx(degree=2))
    return matrix.dot, splu(matrix[free][:, free].tocsc()).solve


def gauss_newton_cg(rf, case):
    """Inexact Gauss–Newton–CG, preconditioned by the prior, with Eisenstat and Walker's forcing.

    The Gauss–Newton Hessian is the misfit's own Hessian for data that the state meets exactly. The
    sweep that sets this up is not counted. Bounds are kept by projection.
    """
    problem, space = case.problem, case.problem.m.function_space()
    misfit, data = case.cached(problem.misfit), Control(problem.data)
    measured, (lower, upper) = problem.data.copy(deepcopy=True), case.bounds or (-np.inf, np.inf)
    x, first = np.zeros(space.dim()), None
    value, gradient = value_and_gradient(rf, x)
    while True:
        free = ~((x <= lower) & (gradient > 0) | (x >= upper) & (gradient < 0))
        prior, inverse = prior_operators(problem, x, free)
        data.update(problem.seen.block_variable.saved_output.copy(deepcopy=True))
        value_and_gradient(misfit, x)

        def product(part, free=free, prior=prior):
            case.trace.solves += 2
            whole = np.zeros(len(free))
            whole[free] = part
            return (misfit.hessian(as_function(space, whole)).dat.data_ro + prior(whole))[free]

        size = np.sqrt(gradient[free] @ inverse(gradient[free]))
        first, step = first or size, np.zeros_like(x)
        step[free] = preconditioned_cg(
            product, inverse, -gradient[free], min(0.5, np.sqrt(size / first))
        )
        data.update(measured)
        for length in 0.5 ** np.arange(30):
            trial = np.clip(x + length * step, lower, upper)
            if (found := float(rf(as_function(space, trial)))) <= value + ARMIJO * gradient @ (
                trial - x
            ):
                break
        x, value, gradient = trial, found, rf.derivative().dat.data_ro.copy()


def preconditioned_cg(product, inverse, load, forcing):
    """Stop by the residual in the preconditioner's norm, which SciPy's does not offer."""
    solution, residual = np.zeros_like(load), load.copy()
    direction = inverse(residual)
    size = first = direction @ residual
    while size > forcing**2 * first:
        image = product(direction)
        length = size / (direction @ image)
        solution, residual = solution + length * direction, residual - length * image
        smoothed, previous = inverse(residual), size
        size = smoothed @ residual
        direction = smoothed + size / previous * direction
    return solution


def simpl(rf, case):
    """Mirror descent with the Fermi–Dirac entropy, Barzilai–Borwein steps and Armijo's rule."""
    space, volumes = rf.controls[0].function_space(), case.volumes
    x = rf.controls[0].tape_value().dat.data_ro.copy()
    latent, (value, gradient) = logit(x), value_and_gradient(rf, x)
    length = 1 / np.abs(gradient / volumes).max()
    while True:
        while True:
            moved = latent - length * gradient / volumes
            ends = (moved.min() - 50, moved.max() + 50)
            shift = scipy.optimize.brentq(
                lambda s, moved=moved: volumes @ expit(moved - s) - case.mean, *ends
            )
            trial = expit(moved := moved - shift)
            if (found := float(rf(as_function(space, trial)))) <= value + ARMIJO * gradient @ (
                trial - x
            ):
                break
            length /= 2
        new, step = rf.derivative().dat.data_ro.copy(), trial - x
        if not (bend := abs(step @ (new - gradient))):
            return
        length = np.sqrt(length * (volumes * step) @ (moved - latent) / bend)
        x, latent, value, gradient = trial, moved, found, new


def rol(rf, case):
    """ROL's L-BFGS with 100 pairs, in variables in which the prior or the L² norm is Euclidean."""
    import ROL  # Only this peer needs pyroltrilinos.
    from ROL.numpy_vector import NumpyVector

    lagrangian, x = Augmented(rf, case), rf.controls[0].tape_value().dat.data_ro
    space, count = rf.controls[0].function_space(), len(x)
    if case.bounds:
        root = scipy.sparse.diags_array(np.sqrt(case.volumes))
        back = scipy.sparse.diags_array(1 / np.sqrt(case.volumes))
    else:
        prior, _ = prior_operators(case.problem, x, np.ones(count, bool))
        root = scipy.linalg.cholesky(prior(np.eye(count)))
        back = scipy.linalg.inv(root)

    def vector(values):
        new = NumpyVector(count)
        new.data[:] = values
        return new

    class Objective(ROL.Objective):
        at = None

        def value(self, y, _):
            point = back @ y.data
            if not np.array_equal(point, self.at):
                self.at, self.slope = point, None
                self.found = float(lagrangian(as_function(space, point)))
            return self.found

        def gradient(self, into, y, _):
            self.value(y, _)
            if self.slope is None:
                self.slope = back.T @ lagrangian.derivative().dat.data_ro
            into.data[:] = self.slope

    y = vector(root @ x)
    sides = [vector(root @ np.full(count, b)) for b in case.bounds or ()]
    bounds = ROL.Bounds(*sides, 1.0) if sides else None
    for maxiter in lagrangian.rounds():
        settings = {
            "General": {"Secant": {"Type": "Limited-Memory BFGS", "Maximum Storage": 100}},
            "Step": {
                "Type": "Line Search",
                "Line Search": {"Descent Method": {"Type": "Quasi-Newton Method"}},
            },
            "Status Test": {
                "Gradient Tolerance": 1e-14,
                "Step Tolerance": 1e-16,
                "Iteration Limit": maxiter,
            },
        }
        # ROL keeps no reference to these.
        objective, parameters = Objective(), ROL.ParameterList(settings, "Parameters")
        problem = ROL.OptimizationProblem(objective, y, bnd=bounds)
        ROL.OptimizationSolver(problem, parameters).solve()
