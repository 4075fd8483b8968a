"""VMPT at its defaults on the classic problems, and their known values against SciPy."""

import numpy as np
import pytest
from classic import solve_with_vmpt
from classic_problems import PROBLEMS


@pytest.mark.self_checked
@pytest.mark.parametrize("name", PROBLEMS)
def test_vmpt_reaches_a_known_minimum(name):
    with np.errstate(all="ignore"):
        outcome = solve_with_vmpt(PROBLEMS[name])
    assert not outcome.fault
    assert outcome.solved, outcome.reason


def polish(problem, start):
    if problem.name.startswith("hs"):
        return problem.solve_with_scipy("SLSQP", start, max(abs(problem.least), 1), ftol=1e-15).x
    return problem.solve_with_scipy("BFGS", start, gtol=1e-12, maxiter=2000).x


def minima(problem, centre, radii):
    rng = np.random.default_rng(0)
    for radius in radii:
        x = polish(problem, centre + radius * rng.normal(size=len(centre)) * (abs(centre) + 0.3))
        if problem.violation(x) < 1e-9:
            yield x, problem.values(x)[0]


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_known_values_are_local_minima(name):
    problem = PROBLEMS[name]
    # The minimum of hs13 is in a cusp, where round-off in the constraint shows in j.
    share = 5e-3 if name == "hs13" else 5e-7
    for known in (problem.least, *problem.other_minima):
        margin = share * abs(known) + 1e-11
        found = minima(problem, problem.start, np.minimum(np.arange(40) / 10, 1))
        x = next(x for x, j in found if abs(j - known) <= margin)
        if name != "hs47":
            assert all(j >= known - margin for _, j in minima(problem, x, [1e-3] * 3))
