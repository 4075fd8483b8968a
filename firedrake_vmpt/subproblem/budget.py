"""The limits on the work of one solve, and the errors that end it early."""

from collections import Counter
from collections.abc import Callable

PRODUCT, FACTORISATION, PASS = "operator products", "factorisations", "projection passes"
# Several times what the hardest solvable problems take, with a poor preconditioner or with TAO.
MOST_WORK = {PRODUCT: 20_000, FACTORISATION: 1_000, PASS: 50_000}
# This fraction of each limit is kept back, to make an admissible step of an unfinished search.
RESERVE = 0.05


class Unfinished(RuntimeError):
    """A limit or rounding has ended the search. The message says which."""


class Interrupted(Unfinished):
    """The caller has asked to stop."""


class Breakdown(RuntimeError):
    """The data are not finite, or the linear algebra has failed."""


def never() -> bool:
    return False


class Budget:
    """Counts the work of one solve. All ranks spend alike, so they all stop together.

    Parameters
    ----------
    should_stop
        A collective question, asked before each piece of work.
    """

    def __init__(self, should_stop: Callable[[], bool] = never) -> None:
        self.spent: Counter[str] = Counter()
        self._should_stop = should_stop
        self._usable = 1 - RESERVE

    def spend(self, kind: str) -> None:
        """Count one piece of work that is about to start, or raise `Unfinished`."""
        if self._should_stop():
            raise Interrupted("The subproblem was asked to stop.")
        if self.spent[kind] + 1 > self._usable * MOST_WORK[kind]:
            raise Unfinished(
                f"The subproblem reached its limit of {MOST_WORK[kind]:,} {kind}. Use a metric "
                "that is better conditioned, a stronger preconditioner or a larger subproblem_rtol."
            )
        self.spent[kind] += 1

    def open_reserve(self) -> None:
        """Allow the last work, which nothing interrupts."""
        self._should_stop = never
        self._usable = 1.0
