"""Seeded random subproblems, and a check of their solutions that shares no code with ours.

As a script, this runs many of them: ``python tests/random_subproblems.py 5000``.
"""

import argparse
import sys
from dataclasses import dataclass, replace

import clarabel
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.spatial
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_vmpt.linalg.layout import Layout
from firedrake_vmpt.linalg.operator import Operator, SparseMatrix
from firedrake_vmpt.subproblem.admissible import AdmissibleSet, SimplexBlock
from firedrake_vmpt.subproblem.pdas import ActiveSetSolver
from firedrake_vmpt.subproblem.preconditioner import LinearAlgebra
from firedrake_vmpt.subproblem.quadratic import Quadratic


@dataclass
class Case:
    """min ½vᵀ(sparse + low rank + hidden)v + linear·v with x + v admissible, held densely."""

    phases: int
    simplex_size: int
    sparse: np.ndarray
    linear: np.ndarray
    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    columns: np.ndarray | None = None
    middle: np.ndarray | None = None
    hidden: np.ndarray | None = None

    @property
    def matrix(self):
        low_rank = 0 if self.columns is None else self.columns.T @ self.middle @ self.columns
        return self.sparse + low_rank + (0 if self.hidden is None else self.hidden)

    @property
    def sums(self):
        nodal = np.kron(np.eye(self.simplex_size // self.phases), np.ones(self.phases))
        return np.hstack([nodal, np.zeros((len(nodal), len(self.x) - self.simplex_size))])


def p1_matrices(rng):
    """Stiffness and mass on a random mesh in 1, 2 or 3 dimensions, squashed to be obtuse."""
    dimension = rng.integers(1, 4)
    points = rng.random((rng.integers(dimension + 2, 40), dimension))
    if dimension == 1:
        points = np.cumsum(points + 0.02, axis=0) / len(points)
        cells = np.column_stack([np.arange(len(points) - 1), np.arange(1, len(points))])
    else:
        cells = scipy.spatial.Delaunay(points).simplices
        points[:, 0] *= rng.choice([1, 1, 0.1])
    stiffness, mass = np.zeros((2, len(points), len(points)))
    for cell in cells:
        corners = np.column_stack([np.ones(dimension + 1), points[cell]])
        volume, gradients = abs(np.linalg.det(corners)), np.linalg.inv(corners)[1:]
        stiffness[np.ix_(cell, cell)] += volume * gradients.T @ gradients
        mass[np.ix_(cell, cell)] += volume * (1 + np.eye(dimension + 1))
    return stiffness, mass / mass.sum()


def random_point_and_bounds(rng, size, simplex_size, phases):
    x = rng.normal(size=size)
    shares = rng.random((simplex_size // phases, phases)) ** 3
    shares[rng.random(shares.shape) < rng.choice([0, 0.4, 1])] = 0
    shares[np.arange(len(shares)), rng.integers(phases, size=len(shares))] += 0.1
    x[:simplex_size] = (shares / shares.sum(axis=1, keepdims=True)).ravel()
    chances = rng.dirichlet([0.5, 1, 0.5])
    gaps = rng.choice([0, 1, np.inf], size=(2, size), p=chances) * (0.01 + rng.random((2, size)))
    if rng.random() < 0.15:  # Every entry starts on a bound.
        gaps[rng.integers(2, size=size), np.arange(size)] = 0
    if rng.random() < 0.5:
        gaps[:, :simplex_size] = np.inf
    lower, upper = x - gaps[0], x + gaps[1]
    lower[:simplex_size] = np.maximum(lower[:simplex_size], 0)
    return x, lower, upper


def random_rows(rng, x, means):
    rows = list(means) if rng.random() < 0.6 else []
    for _ in range(rng.choice([0, 0, 1, 3, 10, 45])):
        row = rng.normal(size=len(x)) * (rng.random(len(x)) < rng.choice([0.1, 1]))
        if rows and rng.random() < 0.3:  # Redundant.
            row = rows[rng.integers(len(rows))] - rng.integers(2) * rows[rng.integers(len(rows))]
        rows.append(row)
    rows = np.reshape(rows, (len(rows), len(x))) * 10.0 ** rng.integers(-2, 3, (len(rows), 1))
    sizes = np.abs(rows).sum(axis=1) * (0.01 + rng.random((2, len(rows)))) / 10
    gaps = rng.choice([0, 1, np.inf], size=(2, len(rows)), p=rng.dirichlet([1, 1, 1]))
    gaps = np.where(np.isinf(gaps), np.inf, np.minimum(gaps, 1) * sizes)
    if rng.random() < 0.5:
        gaps[:, : len(means)] = 0
    return rows, rows @ x - gaps[0], rows @ x + gaps[1]


def add_dense_parts(rng, case):
    size, scale = len(case.x), np.diag(case.sparse).mean()
    if rng.random() < 0.3:
        root = rng.normal(size=(rng.integers(1, size + 1), size))
        case.hidden = root.T @ root * scale * 10 ** rng.uniform(-3, 1) / size
    if rng.random() < 0.5:  # BFGS updates, one at a time.
        columns, signs, matrix = [], [], case.matrix
        for step in rng.normal(size=(rng.integers(1, 8), size)):
            image = matrix @ step
            change = image * 10 ** rng.uniform(-1, 1) + scale * step * rng.random(size)
            columns += [image / np.sqrt(image @ step), change / np.sqrt(change @ step)]
            signs += [-1.0, 1.0]
            matrix = matrix + np.outer(columns[-1], columns[-1])
            matrix -= np.outer(columns[-2], columns[-2])
        case.columns, case.middle = np.array(columns), np.diag(signs)


def random_case(seed):
    rng = np.random.default_rng(seed)
    stiffness, mass = p1_matrices(rng)
    phases = int(rng.choice([1, 1, 2, 3, 5]))
    widths = [phases] + [1] * rng.integers(2)  # Perhaps a second control.
    metrics = [stiffness, stiffness + mass, mass, np.diag(mass.sum(axis=1)), stiffness / 100 + mass]
    sparse = scipy.linalg.block_diag(
        *(np.kron(metrics[rng.integers(len(metrics))], np.eye(width)) for width in widths)
    )
    means = scipy.linalg.block_diag(*(np.kron(mass.sum(axis=1), np.eye(width)) for width in widths))
    simplex_size = phases * len(mass) if phases > 1 else 0
    x, lower, upper = random_point_and_bounds(rng, len(sparse), simplex_size, phases)
    linear = rng.normal(size=len(x)) * np.diag(sparse).mean() * 10 ** rng.uniform(-3, 1)
    case = Case(phases, simplex_size, sparse, linear, x, lower, upper, *random_rows(rng, x, means))
    # A seminorm stays only where the constraints make it definite.
    fixed = [case.sums, case.rows[case.row_lower == case.row_upper], np.eye(len(x))[lower == upper]]
    directions = scipy.linalg.null_space(np.vstack([*fixed, np.zeros(len(x))]))
    if np.linalg.eigvalsh(directions.T @ sparse @ directions).min(initial=1) < 1e-7:
        case.sparse = sparse + np.diag(means.sum(axis=0))
    add_dense_parts(rng, case)
    if rng.random() < 0.25:  # The start is optimal, or nearly, with many zero multipliers.
        pushes = ((x == lower) * 1.0 - (x == upper)) * (rng.random(len(x)) < 0.5)
        case.linear = np.abs(linear) * pushes + rng.choice([0, 1e-3]) * linear
    return case


def dense_case(seed, softest=1e-4, stiffest=1e6):
    """Return a few numbers under a low-rank term with these curvatures, and the solution."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 31)
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0][: rng.integers(1, size + 1)]
    curvatures = np.exp(rng.uniform(np.log(softest), np.log(stiffest), len(axes)))
    # As in BFGS, each axis has one row that takes the old curvature out and one for the new.
    columns = np.vstack([axes, axes * np.sqrt(curvatures)[:, None]])
    middle = np.diag(np.repeat([-1.0, 1.0], len(axes)))
    step = rng.normal(size=size)
    step += (axes @ step * (curvatures**-0.5 - 1)) @ axes  # Each axis has a like share in q.
    rows = rng.normal(size=(min(rng.integers(4), size - 1), size))
    values = np.concatenate([step, rows @ step])
    is_held = rng.random(len(values)) < rng.choice([0, 0.2, 0.6])
    beyond = values * np.where(is_held, 1, rng.choice([1.5, np.inf], len(values)))
    behind = -values * rng.choice([0, 1, np.inf], len(values))
    lower, upper = np.minimum(beyond, behind), np.maximum(beyond, behind)
    forces = is_held * np.sign(values) * 10 ** rng.uniform(-4, 0, len(values))
    image = step + columns.T @ (middle @ (columns @ step))
    linear = -image - forces[:size] - forces[size:] @ rows
    limits = (lower[:size], upper[:size], rows, lower[size:], upper[size:])
    return Case(1, 0, np.eye(size), linear, np.zeros(size), *limits, columns, middle), step


def in_other_units(case, seed):
    """Return a unit for each entry, and the case in these and in new units for rows and q."""
    rng = np.random.default_rng(seed)
    units = rng.choice([2e11, 0.3, 1e-9], len(case.x))
    units[: case.simplex_size] = 1
    row_units, q_unit = 10 ** rng.uniform(-12, 12, len(case.rows)), 10 ** rng.uniform(-20, 20)
    weights = q_unit / np.outer(units, units)
    return units, replace(
        case,
        sparse=case.sparse * weights,
        linear=case.linear * q_unit / units,
        x=case.x * units,
        lower=case.lower * units,
        upper=case.upper * units,
        rows=case.rows * np.outer(row_units, 1 / units),
        row_lower=case.row_lower * row_units,
        row_upper=case.row_upper * row_units,
        columns=None if case.columns is None else case.columns / units,
        middle=None if case.middle is None else case.middle * q_unit,
        hidden=None if case.hidden is None else case.hidden * weights,
    )


def distribute(case, comm, seed=0):
    """Return the subproblem spread unevenly over ``comm``, and this rank's slice."""
    cuts = np.sort(np.random.default_rng(seed).integers(len(case.x) + 1, size=comm.size - 1))
    cuts = np.where(cuts < case.simplex_size, cuts - cuts % case.phases, cuts)
    start, stop = np.concatenate([[0], cuts, [len(case.x)]])[comm.rank : comm.rank + 2]
    own, layout = slice(start, stop), Layout(comm, int(stop - start))
    operator = Operator(SparseMatrix(layout, layout.matrix(case.sparse[own])))
    if case.columns is not None:
        operator = operator.plus_low_rank(case.columns[:, own], case.middle)
    if case.hidden is not None:
        operator = operator.plus_action(
            lambda v: case.hidden[own] @ np.concatenate(comm.allgather(v))
        )
    block = SimplexBlock(slice(0, max(min(stop, case.simplex_size) - start, 0)), case.phases)
    admissible = AdmissibleSet(
        layout,
        case.lower[own],
        case.upper[own],
        case.rows[:, own],
        case.row_lower,
        case.row_upper,
        (block,) if case.simplex_size else (),
    )
    return Quadratic(operator, case.linear[own], admissible.steps_from(case.x[own])), own


def solve(case, solver, comm=MPI.COMM_SELF, seed=0, accuracy=1e-8):
    solution = solver.solve(distribute(case, comm, seed)[0], accuracy)
    solver.close()
    return np.concatenate(comm.allgather(solution.step)), solution


def inequalities(case):
    """Return G, h with all bounds and rows as G v ≤ h, each row of G of unit length."""
    matrix = np.vstack([np.eye(len(case.x)), case.rows])
    lengths = np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)
    above = (np.concatenate([case.upper, case.row_upper]) - matrix @ case.x) / lengths
    below = (matrix @ case.x - np.concatenate([case.lower, case.row_lower])) / lengths
    normals, limits = matrix / lengths[:, None], np.concatenate([above, below])
    finite = np.isfinite(limits)
    return np.vstack([normals, -normals])[finite], np.maximum(limits[finite], 0)


def clarabel_step(case):
    normals, limits = inequalities(case)
    scale = np.abs(case.linear).max() or 1.0
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    solver = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix(np.triu(case.matrix / scale)),
        case.linear / scale,
        scipy.sparse.csc_matrix(np.vstack([case.sums, normals])),
        np.concatenate([np.zeros(len(case.sums)), limits]),
        [clarabel.ZeroConeT(len(case.sums)), clarabel.NonnegativeConeT(len(limits))],
        settings,
    )
    solution = solver.solve()
    return np.array(solution.x) if str(solution.status) == "Solved" else None


def check(case, step, tolerance=1e-6):
    """Assert the optimality conditions. Return whether Clarabel gave an answer to compare."""
    normals, limits = inequalities(case)
    size = max(np.abs(step).max(), 1.0)
    assert np.all(normals @ step - limits <= 1e-11 * size), "a limit is broken"
    assert np.all(np.abs(case.sums @ step) <= 1e-11 * size), "a nodal sum is broken"
    gradient = case.matrix @ step + case.linear
    active = normals[normals @ step - limits >= -1e-9 * size]
    cone = np.vstack([active, case.sums, -case.sums, np.zeros(len(step))])
    residual = scipy.optimize.nnls(cone.T, -gradient, maxiter=100 * len(cone))[1]
    assert residual <= tolerance * np.linalg.norm(case.linear) + 1e-13, f"KKT residual {residual}"
    reference = clarabel_step(case)
    if reference is not None:
        ours, theirs = (v @ (case.matrix @ v / 2 + case.linear) for v in (step, reference))
        allowed = tolerance * (abs(theirs) + (np.abs(case.linear).max() or 1.0) * 0.1)
        assert abs(ours - theirs) <= allowed, f"q = {ours}, but Clarabel has {theirs}"
    return reference is not None


def main():
    parser = argparse.ArgumentParser(description="Check the active-set solver on random problems.")
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    PETSc.Options()["options_left"] = False  # PETSc sees our arguments too, and would warn.
    failures, compared, work = 0, 0, []
    for seed in range(arguments.first, arguments.first + arguments.count):
        case = random_case(seed)
        try:
            step, solution = solve(case, ActiveSetSolver(LinearAlgebra()), MPI.COMM_WORLD, seed)
            work.append(solution.work)
            compared += check(case, step)
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {error!r}", flush=True)
    print(
        f"{arguments.count} problems, {failures} failures; Clarabel solved {compared} of them. "
        f"Face solves: mean {np.mean(work):.1f}, most {max(work)}."
    )
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
