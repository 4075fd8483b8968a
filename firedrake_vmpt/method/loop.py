"""The variable metric projection method."""

from typing import Protocol

from .augmentation import update_if_due, update_unless_settled
from .direction import Direction, DirectionFinder
from .reason import Reason
from .state import State
from .steps import plan_step, take_step
from .verdict import judge, recover


class Observer(Protocol):
    """Sees every iterate, and may end the run or change j. An iterate may come more than once."""

    def reach(self, state: State) -> None:
        """Note the state that the run could be resumed from."""

    def see(self, state: State, direction: Direction) -> Reason | None:
        """Return a reason to stop, if any."""

    def finds_changed(self, state: State, ending: Reason | None = None) -> bool:
        """Tell whether j is another function than it was, before a step or before the end."""


def descend(state: State, finder: DirectionFinder, observer: Observer) -> Reason:
    """Iterate from an admissible point, and return why that ended.

    1. Find the v that minimises ½ a(v, v) + λ⟨j'(φ), v⟩ with φ + v admissible.
    2. Stop if v is small.
    3. Backtrack along v until j falls enough, and move there.
    4. Update λ and the metric a.

    Under pointwise limits, j is an augmented Lagrangian, whose multipliers change between steps.
    """
    while True:
        observer.reach(state)
        plan = plan_step(state, finder)  # 1
        stop = observer.see(state, plan.direction)
        if observer.finds_changed(state):
            state = plan.state.evaluated_again()
            continue
        outcome = None if stop else update_if_due(plan)
        outcome = outcome or judge(plan, stop) or take_step(plan)  # 2, and then 3 and 4
        if outcome is Reason.LINE_SEARCH or outcome is Reason.EVALUATION:
            outcome = recover(plan, outcome)
        if isinstance(outcome, Reason):
            outcome = plan.state.after_phase(plan.direction, outcome)
        if isinstance(outcome, Reason):
            outcome = update_unless_settled(plan.state, outcome)
        if isinstance(outcome, State):
            state = outcome
        elif observer.finds_changed(state, outcome):
            state = plan.state.evaluated_again()
        else:
            return outcome
