"""The subproblem solvers against Clarabel and the optimality conditions."""

import numpy as np
import pytest
from mpi4py import MPI
from random_subproblems import Case, check, distribute, random_case, solve

from firedrake_vmpt.linalg.operator import SparseMatrix
from firedrake_vmpt.subproblem import projection
from firedrake_vmpt.subproblem.pdas import ActiveSetSolver
from firedrake_vmpt.subproblem.preconditioner import LinearAlgebra
from firedrake_vmpt.subproblem.tao import TaoSolver

# Dozens of rows, most of them active and many redundant.
HARD_SEEDS = [277, 858, 919, 3627]


def bounded_below(matrix, linear):
    size, none = len(linear), np.zeros(0)
    zeros, free = np.zeros(size), np.full(size, np.inf)
    return Case(1, 0, matrix, linear, zeros, zeros, free, np.zeros((0, size)), none, none)


@pytest.mark.parametrize("seeds", [range(60), range(60, 120), HARD_SEEDS])
def test_random_problems(seeds):
    compared = 0
    for seed in seeds:
        case = random_case(seed)
        compared += check(case, solve(case, ActiveSetSolver(LinearAlgebra()))[0])
    assert compared >= 0.9 * len(seeds)


@pytest.mark.parallel([2, 3])
def test_random_problems_split_unevenly_over_ranks():
    for seed in range(200, 215):
        case = random_case(seed)
        check(case, solve(case, ActiveSetSolver(LinearAlgebra()), MPI.COMM_WORLD, seed)[0])


def test_random_problems_with_an_inexact_preconditioner():
    for seed in range(300, 330):
        case = random_case(seed)
        check(case, solve(case, ActiveSetSolver(LinearAlgebra(2, {"pc_type": "jacobi"})))[0])


def test_inexact_steps_are_admissible_and_give_most_of_the_decrease():
    for seed in range(400, 420):
        case = random_case(seed)
        exact, _ = solve(case, ActiveSetSolver(LinearAlgebra()))
        problem = distribute(case, MPI.COMM_SELF)[0]
        for solver in (ActiveSetSolver(LinearAlgebra()), TaoSolver(LinearAlgebra())):
            step = solver.solve(problem, accuracy=0.05).step
            assert np.all((problem.admissible.lower <= step) & (step <= problem.admissible.upper))
            assert problem.at(step).value <= 0.8 * problem.at(exact).value + 1e-14, seed


def test_a_problem_on_which_the_plain_method_cycles():
    matrix = np.array([[4.0, 5.0, -5.0], [5.0, 9.0, -5.0], [-5.0, -5.0, 7.0]])
    linear = -np.array([2.0, 1.0, -3.0])
    active, seen = np.ones(3, bool), []
    while tuple(active) not in seen:
        seen.append(tuple(active))
        v = np.zeros(3)
        v[~active] = np.linalg.solve(matrix[np.ix_(~active, ~active)], -linear[~active])
        active = np.where(active, matrix @ v + linear > 0, v < 0)
    assert np.linalg.eigvalsh(matrix).min() > 0
    assert tuple(active) != seen[-1], "the plain method has settled, so this case shows nothing"
    case = bounded_below(matrix, linear)
    assert check(case, solve(case, ActiveSetSolver(LinearAlgebra()))[0])


def test_a_face_that_the_rows_rule_out_is_given_up_quickly(monkeypatch):
    passes, project = [], projection.project_nodes
    monkeypatch.setattr(projection, "project_nodes", lambda *a: passes.append(1) or project(*a))
    for seed in range(40):
        solve(random_case(seed), ActiveSetSolver(LinearAlgebra()))
    assert len(passes) < 16_000  # About 8,000 with the dual's bound, and 32,000 without it.


def lifted_string(size):
    """A string on a table is lifted in the middle, and comes free over half its length."""
    stiffness = (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)) * size
    linear = np.full(size, 1 / size)
    linear[size // 2] -= 0.5
    return bounded_below(stiffness, linear)


@pytest.mark.parallel([1, 2, 3])
def test_neither_steps_nor_products_grow_with_the_layers_to_free(monkeypatch):
    products, multiply = [], SparseMatrix.__call__
    monkeypatch.setattr(SparseMatrix, "__call__", lambda *a: products.append(1) or multiply(*a))
    for size in (100, 1600):
        products.clear()
        solver = ActiveSetSolver(LinearAlgebra())
        step, solution = solve(lifted_string(size), solver, MPI.COMM_WORLD)
        assert np.mean(step > 0) == pytest.approx(0.5, abs=0.02)
        assert solution.work <= 6 and len(products) <= 30


@pytest.mark.parallel([1, 2, 3])
def test_couplings_of_a_few_rows_match_the_dense_matrix():
    for seed in range(10):
        case, rng = random_case(seed), np.random.default_rng(seed)
        problem, own = distribute(case, MPI.COMM_WORLD, seed)
        couplings, size = problem.operator.sparse.couplings, own.stop - own.start
        weights, vector = np.maximum(-case.sparse, 0), rng.normal(size=len(case.x))
        chosen = rng.random(len(vector)) < 0.2
        rows, padded = np.flatnonzero(chosen[own]), couplings.padded(vector[own])
        assert couplings.gather(rows, padded) == pytest.approx((weights @ vector)[own][rows])
        reached = couplings.spread(rows, vector[own][rows], padded)
        added = ((chosen * vector) @ weights)[own]
        assert padded[:size] == pytest.approx(vector[own] + added)
        assert set(np.flatnonzero(added)) <= set(reached) <= set(range(size))
