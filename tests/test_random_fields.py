"""Random convex problems in awkward units, against Clarabel."""

import numpy as np
import pytest
from random_fields import Reference, clean_values, draw, record, trial


@pytest.mark.parametrize("seed", range(12))
def test_a_random_problem_is_solved(seed):
    outcome = trial(seed)
    assert not outcome.faulty, str(outcome)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("seed", range(6))
def test_a_random_problem_on_two_ranks(seed):
    outcome = trial(seed)
    assert not outcome.faulty, str(outcome)


@pytest.mark.parallel([1, 2])
def test_the_reference_is_the_taped_problem():
    for case in map(draw, range(6)):
        reference = Reference(case)
        rf = record(case, reference)
        pairs = zip(case.variables, rf.controls, strict=True)
        start = np.concatenate([z for v, c in pairs for z in clean_values(v, c.control)])
        clean = rf.functional / case.scale - case.shift
        assert clean == pytest.approx(reference.value(start), rel=1e-8)
