"""The cache and a short run on random tapes, against the untaped model."""

import pytest
from random_tapes import trial, trial_with_edits


@pytest.mark.parametrize("seed", range(-8, 12))
def test_a_random_tape_is_right_or_warned_of(seed):
    outcome = trial(seed)
    assert not outcome.faulty, str(outcome)


# In the last, a solve fails while the check seeks the earlier values of the constants.
@pytest.mark.parametrize("seed", [*range(8), 845])
def test_a_random_tape_with_untaped_steps_is_right_or_warned_of(seed):
    outcome = trial_with_edits(seed)
    assert not outcome.faulty, str(outcome)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("seed", range(-2, 3))
def test_a_random_tape_on_two_ranks(seed):
    outcome = trial(seed)
    assert not outcome.faulty, str(outcome)
