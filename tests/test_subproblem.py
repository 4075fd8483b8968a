"""The subproblem solvers against Clarabel and the optimality conditions."""

from collections import Counter
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from itertools import count, product

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from firedrake.petsc import PETSc
from manual import ROOT
from mpi4py import MPI
from random_subproblems import (
    Case,
    check,
    clarabel_step,
    dense_case,
    distribute,
    in_other_units,
    inequalities,
    random_case,
    solve,
)

from firedrake_vmpt.linalg.layout import Layout, owned_rows
from firedrake_vmpt.linalg.operator import NegativeCurvatureError, Operator, SparseMatrix
from firedrake_vmpt.subproblem import failures, projection
from firedrake_vmpt.subproblem.admissible import AdmissibleSet
from firedrake_vmpt.subproblem.face import FaceBasis
from firedrake_vmpt.subproblem.pdas import ActiveSetSolver
from firedrake_vmpt.subproblem.preconditioner import LinearAlgebra
from firedrake_vmpt.subproblem.quadratic import Quadratic, Status
from firedrake_vmpt.subproblem.tao import BOUNDED_TYPES, TaoSolver

# Dozens of rows, most of them active and many redundant.
HARD_SEEDS = [277, 858, 919, 3627]
SOLVERS = [ActiveSetSolver, TaoSolver]
DIVERGING = {"ksp_type": "richardson", "pc_type": "none", "ksp_divtol": 1e308}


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


def overlapping_limits(seed, size=120, count=20):
    """A field is pushed up under limits on local means, which are so wide that they overlap."""
    rng, places = np.random.default_rng(seed), np.linspace(0, 1, size)
    stiffness = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    rows = np.exp(-30 * (places - np.linspace(0, 1, count)[:, None]) ** 2)
    case = bounded_below(stiffness + np.eye(size), -30 * np.sin(3 * places) - rng.random(size))
    row_lower, row_upper = np.full(count, -np.inf), rows.sum(axis=1)
    if seed % 2:  # Some limits are lower ones, and one is an equality.
        rows[::3], row_lower[::3], row_upper[::3] = -rows[::3], -row_upper[::3], np.inf
        rows[1], row_lower[1], row_upper[1] = np.cos(9 * places), 0.0, 0.0
    return replace(case, rows=rows, row_lower=row_lower, row_upper=row_upper)


@pytest.mark.parallel([1, 2])
def test_overlapping_limits_take_few_faces():
    for seed, parameters in product(range(4), ({}, {"pc_type": "jacobi"})):
        case, solver = overlapping_limits(seed), ActiveSetSolver(LinearAlgebra(2, parameters))
        step, solution = solve(case, solver, MPI.COMM_WORLD, seed, 1e-6)
        assert check(case, step)
        assert solution.work <= (15 if parameters else 4)


@pytest.mark.parallel([1, 2])
def test_the_basis_of_a_face_is_orthonormal_and_keeps_the_nodal_sums():
    for seed in range(20):
        case = random_case(seed)
        problem, own = distribute(case, MPI.COMM_WORLD, seed)
        free = np.random.default_rng(seed).random(len(case.x)) < 0.6
        basis, identity = FaceBasis(problem.admissible, free[own]), np.eye(len(free))
        columns = basis.layout.gather(basis.restrict(identity[:, own]))
        tangents = scipy.linalg.null_space(np.vstack([case.sums, identity[~free]]))
        assert columns.shape == tangents.shape
        assert columns @ columns.T == pytest.approx(tangents @ tangents.T)
        rows = owned_rows(basis.restrict_matrix(problem.operator.sparse)).toarray()
        expected = columns.T @ case.sparse @ columns
        assert basis.layout.gather(rows.T) == pytest.approx(expected, abs=1e-12 * case.sparse.max())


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
        reached = couplings.scatter(rows, vector[own][rows], padded)
        added = ((chosen * vector) @ weights)[own]
        assert padded[:size] == pytest.approx(vector[own] + added)
        assert set(np.flatnonzero(added)) <= set(reached) <= set(range(size))


@pytest.fixture
def spent(monkeypatch):
    """Count products and passes where they are done, and not where they are booked."""
    counts, multiply, project = Counter(), SparseMatrix.__call__, projection.project_nodes
    monkeypatch.setattr(
        SparseMatrix, "__call__", lambda *a: counts.update(["products"]) or multiply(*a)
    )
    monkeypatch.setattr(
        projection, "project_nodes", lambda *a: counts.update(["passes"]) or project(*a)
    )
    return counts


def exact_value(case, step):
    """Return q in rational arithmetic, for a diagonal matrix and a diagonal middle."""
    exact = np.vectorize(Fraction)
    v = exact(step)
    value = v @ (exact(np.diag(case.sparse)) * v / 2 + exact(case.linear))
    return float(value + exact(np.diag(case.middle)) @ (exact(case.columns) @ v) ** 2 / 2)


def assert_admissible(case, step):
    normals, limits = inequalities(case)
    assert np.all(normals @ step - limits <= 1e-8 * np.abs(step).max())


def string_with_all_parts():
    case, wave = lifted_string(40), np.sin(np.arange(40.0))
    limits = {"row_lower": np.array([-np.inf]), "row_upper": np.array([0.1])}
    parts = {"columns": wave[None], "middle": np.eye(1), "hidden": np.diag(50 * wave**2)}
    return replace(case, rows=np.ones((1, 40)), **limits, **parts)


@pytest.mark.parallel([1, 2])
def test_small_dense_problems_are_solved_accurately_in_little_work(spent):
    for seed in range(40):
        case, known = dense_case(seed)
        step, solution = solve(case, ActiveSetSolver(LinearAlgebra()), MPI.COMM_WORLD, seed, 1e-6)
        assert solution.status is Status.SOLVED and not solution.detail
        assert_admissible(case, step)
        assert exact_value(case, step) == pytest.approx(exact_value(case, known), rel=1e-11), seed
    assert spent["products"] < 40 * 80 and spent["passes"] < 40 * 100


def test_condition_numbers_beyond_the_precision_end_soon_with_a_descent(spent):
    statuses = set()
    for seed in range(15):
        case, _ = dense_case(seed, softest=1e-12, stiffest=1e20)
        step, solution = solve(case, ActiveSetSolver(LinearAlgebra()), accuracy=1e-6)
        statuses.add(solution.status)
        assert_admissible(case, step)
        assert exact_value(case, step) <= 0
    assert statuses == {Status.SOLVED, Status.INEXACT}
    assert spent["products"] < 15 * 1000


@pytest.mark.parametrize("solver", SOLVERS)
def test_diagonals_over_48_orders_of_magnitude_give_an_admissible_descent(solver):
    for seed in range(10):
        case, _ = dense_case(seed)
        diagonal = 10 ** np.random.default_rng(seed).uniform(-24, 24, len(case.x))
        case = replace(case, sparse=np.diag(diagonal), middle=np.abs(case.middle))
        step, solution = solve(case, solver(LinearAlgebra()), accuracy=1e-6)
        assert solution.status in (Status.SOLVED, Status.INEXACT)
        assert_admissible(case, step)
        assert exact_value(case, step) <= 0


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_problem_without_a_minimum_is_not_called_solved(solver, spent):
    case = bounded_below(np.array([[1.0, -1.0], [-1.0, 1.0]]), np.array([-1.0, -0.5]))
    step, solution = solve(case, solver(LinearAlgebra()))
    assert solution.status is Status.INEXACT and solution.detail
    assert case.linear @ step < 0 and spent["products"] < 2000


@pytest.mark.parametrize("solver", SOLVERS)
def test_negative_curvature_is_an_exception(solver):
    case = replace(lifted_string(10), hidden=-100 * np.eye(10))
    with pytest.raises(NegativeCurvatureError):
        solve(case, solver(LinearAlgebra()))


@pytest.mark.parallel([1, 2])
def test_one_entry_that_is_not_finite_fails_on_all_ranks():
    causes = {
        "linear": "derivative",
        "sparse": "matrix",
        "columns": "low-rank",
        "middle": "low-rank",
        "hidden": "product",
        "rows": "constraint",
    }
    for (part, cause), value, solver in product(causes.items(), (np.nan, np.inf), SOLVERS):
        case = string_with_all_parts()
        getattr(case, part).flat[-1] = value
        with np.errstate(invalid="ignore"):
            step, solution = solve(case, solver(LinearAlgebra()), MPI.COMM_WORLD)
        assert solution.status is Status.FAILED and cause in solution.detail
        assert not step.any()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_step_that_overflows_fails(solver):
    case = bounded_below(1e-200 * np.eye(2), np.full(2, -1e200))
    step, solution = solve(case, solver(LinearAlgebra()))
    assert solution.status is Status.FAILED and not step.any()


@pytest.mark.parallel([1, 2])
def test_an_exception_in_the_action_passes_through_as_itself():
    errors = [TimeoutError(), KeyboardInterrupt(), PETSc.Error(76), np.linalg.LinAlgError()]
    for error, solver, last in product(errors, SOLVERS, (1, 2, 4)):
        calls = count(1)

        def action(v, error=error, calls=calls, last=last):
            if next(calls) == last:
                raise error
            return 0 * v

        problem = distribute(string_with_all_parts(), MPI.COMM_WORLD)[0]
        problem = replace(problem, operator=problem.operator.plus_action(action))
        with pytest.raises(type(error)) as caught, closing(solver(LinearAlgebra())) as used:
            used.solve(problem, 1e-6)
        assert caught.value is error


@pytest.mark.parallel([1, 2])
def test_a_request_to_stop_gives_the_best_step_so_far(spent):
    case = string_with_all_parts()
    for solver, last in product(SOLVERS, (0, 3, 12)):
        spent.clear()
        asked = solver(LinearAlgebra(), should_stop=lambda last=last: spent["products"] >= last)
        step, solution = solve(case, asked, MPI.COMM_WORLD)
        assert solution.status is Status.INTERRUPTED and spent["products"] <= last + 4
        assert_admissible(case, step)
        assert not last or step @ (case.matrix @ step / 2 + case.linear) < 0


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", list(failures.MOST_WORK))
def test_each_limit_holds_for_the_whole_solve(solver, kind, spent, monkeypatch):
    limit = {failures.PRODUCT: 10, failures.FACTORISATION: 2, failures.PASS: 3}[kind]
    monkeypatch.setitem(failures.MOST_WORK, kind, limit)
    case = string_with_all_parts()
    step, solution = solve(case, solver(LinearAlgebra()))
    assert solution.status is Status.INEXACT and kind in solution.detail
    assert_admissible(case, step)
    assert step @ (case.matrix @ step / 2 + case.linear) <= 0
    assert spent["products"] <= failures.MOST_WORK[failures.PRODUCT] + 1  # One checks the matrix.
    assert spent["passes"] <= failures.MOST_WORK[failures.PASS]


@pytest.mark.parallel([1, 2])
def test_the_solution_does_not_depend_on_units():
    for seed in range(15):
        case = random_case(seed)
        units, scaled = in_other_units(case, seed)
        step, _ = solve(scaled, ActiveSetSolver(LinearAlgebra()), MPI.COMM_WORLD, seed)
        check(case, step / units)


@pytest.mark.parametrize("solver", SOLVERS)
def test_dense_solutions_do_not_depend_on_units(solver):
    for seed in range(15):
        case, known = dense_case(seed, softest=0.1, stiffest=10)
        units, scaled = in_other_units(case, seed)
        step, solution = solve(scaled, solver(LinearAlgebra()), accuracy=1e-4)
        assert solution.status is Status.SOLVED
        assert step / units == pytest.approx(known, abs=1e-3)


def test_the_projection_does_not_depend_on_units():
    for seed in range(20):
        case, known = dense_case(seed, softest=1, stiffest=1)
        units, scaled = in_other_units(case, seed)
        steps, weights = distribute(scaled, MPI.COMM_SELF)[0].admissible, np.diag(scaled.sparse)
        # With the solution as the anchor, the slack variables do not pull.
        nearest = projection.DiagonalProjection(steps, weights)(
            -scaled.linear / weights, known * units
        )
        assert nearest.is_admissible and nearest.x / units == pytest.approx(known, abs=1e-9)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_a_violated_row_of_fixed_entries_is_seen_in_any_unit(unit):
    rows, limit = np.array([[unit, 0.0]]), np.array([unit])
    case = replace(bounded_below(np.eye(2), np.ones(2)), upper=np.array([0, np.inf]))
    steps = distribute(case, MPI.COMM_SELF)[0].admissible.with_more_rows(rows, limit, limit)
    assert not projection.DiagonalProjection(steps, np.ones(2))(
        np.ones(2), np.ones(2)
    ).is_admissible


@pytest.fixture
def command_line():
    """PETSc's options under the prefix "user_"."""
    options = PETSc.Options("user_")
    yield options
    for key in options.getAll():
        del options[key]


def viewed(solver, parameters, folder, prefix=None):
    """Solve, check the step, and return what PETSc says that its linear solver was."""
    path = folder / "view.txt"
    algebra = LinearAlgebra(2, {"ksp_view": f"ascii:{path}", **parameters}, prefix)
    case = string_with_all_parts()
    step, solution = solve(case, solver(algebra), MPI.COMM_WORLD, accuracy=1e-5)
    assert solution.status is Status.SOLVED, solution.detail
    assert step == pytest.approx(clarabel_step(case), abs=1e-6)
    return MPI.COMM_WORLD.bcast(path.read_text() if MPI.COMM_WORLD.rank == 0 else None)


@pytest.mark.parallel([1, 2])
def test_the_command_line_overrides_the_parameters(command_line, folder):
    for solver, kind, given in product(SOLVERS, ("lu", "jacobi"), ({}, {"pc_type": "gamg"})):
        command_line["pc_type"] = kind
        assert f"type: {kind}\n" in viewed(solver, given, folder, "user")
        assert command_line.getAll() == {"pc_type": kind}


@pytest.mark.parametrize(
    ("solver", "parameters", "expected"),
    [
        (TaoSolver, {}, "type: stcg"),
        (TaoSolver, {"ksp_type": "gmres"}, "type: gmres"),
        (TaoSolver, {"tao_bnk_pc_type": "lu"}, "type: lu"),
        (TaoSolver, {"tao_type": "tron", "pc_type": "sor"}, "type: sor"),
        (ActiveSetSolver, {"ksp_type": "cg", "pc_type": "sor"}, "type: cg"),
        (ActiveSetSolver, {"pc_factor_mat_solver_type": "petsc"}, "factorization: petsc"),
        (ActiveSetSolver, {"mat_mumps_icntl_14": 50}, "factorization: mumps"),
    ],
)
def test_options_reach_the_linear_solver(solver, parameters, expected, folder):
    assert expected in viewed(solver, parameters, folder)


def banded(stencil, size=100, comm=MPI.COMM_SELF):
    """Return the symmetric matrix whose rows have these entries, from the diagonal outwards."""
    layout = Layout(comm, size // comm.size)
    offsets = range(1 - len(stencil), len(stencil))
    entries = [float(stencil[abs(offset)]) for offset in offsets]
    rows = scipy.sparse.diags_array(entries, offsets=offsets, shape=(size, size), format="csr")
    return SparseMatrix(layout, layout.matrix(rows[layout.start : layout.start + layout.size]))


def test_a_matrix_can_gain_entries():
    layout = Layout(MPI.COMM_SELF, 3)
    matrix = layout.matrix(np.diag([2.0, 0.0, 0.0]))
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setDiagonal(layout.wrap(np.ones(3)), PETSc.InsertMode.ADD_VALUES)
    assert np.array_equal(owned_rows(matrix).toarray(), np.diag([3, 1, 1]))


def test_naming_a_package_asks_for_factors_at_any_size():
    algebra = LinearAlgebra(3, {"pc_factor_mat_solver_type": "mumps"})
    assert algebra.choose(banded([2, -1]), 10**6)["pc_type"] == "cholesky"


@pytest.mark.parametrize(
    ("stencil", "size", "kinds"),
    [
        ([2, -1], 4_000, ["cholesky"]),
        ([2, -1], 6_000, ["hypre", "gamg"]),
        ([6, -4, 1], 6_000, ["cholesky"]),
        ([6, -4, 1], 10**6, ["hypre", "gamg"]),
        ([4, 1], 6_000, ["jacobi"]),
    ],
)
def test_the_preconditioner_suits_the_matrix(stencil, size, kinds):
    assert LinearAlgebra(2).choose(banded(stencil), size)["pc_type"] in kinds


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("stencil", [[2.001, -1], [4, 1]])
@pytest.mark.parametrize("level", [0.5, -0.3])
def test_a_large_face_is_solved_without_factors(stencil, level):
    """With the lower level, most entries are on their bound, and products leave them out."""
    matrix = banded(stencil, 24_000, MPI.COMM_WORLD)
    layout = matrix.layout
    places = (layout.start + np.arange(layout.size)) / layout.global_size
    operator = Operator(matrix, 2.0).plus_low_rank(places[None], np.array([[1e-5]]))
    exact = np.maximum(np.cos(5 * places) + level, 0)
    linear = (exact == 0) * 0.1 - operator(exact)
    steps = replace(AdmissibleSet.unconstrained(layout), lower=np.zeros(layout.size))
    with closing(ActiveSetSolver(LinearAlgebra(2))) as solver:
        solution = solver.solve(Quadratic(operator, linear, steps), 1e-8)
        assert not solver.faces.inverse.is_exact
    assert solution.status is Status.SOLVED
    assert layout.max(np.abs(solution.step - exact)) < 1e-5


def test_the_users_tolerance_for_tao_stands():
    _, solution = solve(lifted_string(40), TaoSolver(LinearAlgebra(2, {"tao_gatol": 1e30})))
    assert solution.work == 0


@pytest.mark.parallel([1, 2])
def test_an_unknown_type_is_a_value_error_on_all_ranks(command_line):
    for key in ("ksp_type", "pc_type", "tao_type"):
        command_line[key] = "unheard"
        for arguments in (({key: "unheard"},), ({}, "user_")):
            with pytest.raises(ValueError, match="unheard.*solver_parameters"):
                LinearAlgebra(2, *arguments)
        del command_line[key]
    nested = [
        {"pc_factor_mat_solver_type": "unheard"},
        {"pc_type": "bjacobi", "sub_pc_type": "unheard"},
        {"ksp_type": "cg", "ksp_rtol": "unheard"},
    ]
    for solver, parameters in product(SOLVERS, nested):
        with pytest.raises(ValueError, match="unheard.*solver_parameters"):
            solve(string_with_all_parts(), solver(LinearAlgebra(2, parameters)), MPI.COMM_WORLD)


@pytest.mark.parametrize("kind", BOUNDED_TYPES)
def test_every_type_of_tao_that_the_manual_names_solves(kind):
    assert f"`{kind}`" in (ROOT / "docs/reference/subproblem.md").read_text(encoding="utf-8")
    for seed in range(4):
        case, _ = dense_case(seed, softest=0.1, stiffest=10)
        expected, _ = solve(case, ActiveSetSolver(LinearAlgebra()))
        step, solution = solve(case, TaoSolver(LinearAlgebra(2, {"tao_type": kind})))
        assert solution.status is not Status.FAILED, solution.detail
        assert np.linalg.norm(step - expected) < 1e-2 * np.linalg.norm(expected)


def test_a_method_of_tao_that_ignores_bounds_is_refused():
    with pytest.raises(ValueError, match="nls cannot keep bounds"):
        solve(lifted_string(10), TaoSolver(LinearAlgebra(2, {"tao_type": "nls"})))


@pytest.mark.parallel([1, 2])
def test_mumps_out_of_memory_is_not_an_indefinite_metric():
    size = 700  # The factors of this full matrix take 2 MB or more, and MUMPS is allowed 1.
    case = bounded_below(np.eye(size) + 1 / size, -np.ones(size))
    case.lower = np.full(size, -np.inf)
    for solver in SOLVERS:
        algebra = LinearAlgebra(2, {"mat_mumps_icntl_23": 1})
        step, solution = solve(case, solver(algebra), MPI.COMM_WORLD)
        assert solution.status is Status.FAILED and "out of memory" in solution.detail
        assert not step.any()


@pytest.mark.parametrize(
    ("solver", "parameters", "status", "words"),
    [
        (TaoSolver, {"tao_max_it": 1}, Status.INEXACT, "Raise tao_max_it"),
        (TaoSolver, {"tao_max_funcs": 2}, Status.INEXACT, "Raise tao_max_funcs"),
        (TaoSolver, {"tao_max_it": 2, "ksp_max_it": 1}, Status.INEXACT, "Raise ksp_max_it"),
        (TaoSolver, DIVERGING, Status.FAILED, "linear solver met a NaN"),
        (ActiveSetSolver, DIVERGING, Status.FAILED, "linear solver met a NaN"),
    ],
)
def test_the_reasons_of_petsc_are_put_into_words(solver, parameters, status, words):
    _, solution = solve(string_with_all_parts(), solver(LinearAlgebra(2, parameters)))
    assert solution.status is status and words in solution.detail
