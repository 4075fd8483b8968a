"""The variable metric projection method (Blank and Rupprecht).

From an admissible x, each iteration does this:

1. Find the v that minimises ½ a(v, v) + λ⟨F'(x), v⟩ with x + v admissible (``direction``).
2. Stop if the KKT conditions hold (``convergence``).
3. Backtrack along v until F falls enough, and move there (``line_search``).
4. Update λ (``scaling``) and the metric a (``quasi_newton``).

Nonlinear constraints put a merit function in place of F (``sqp``). A term with an outer iteration,
such as an augmented Lagrangian, changes F between two steps.
"""

from typing import Protocol

from .direction import Direction, DirectionFinder
from .interfaces import InnerProgress
from .reason import Reason
from .sqp import Restoration
from .state import State
from .steps import Plan, plan_step, take_step
from .verdict import judge, recover


class Observer(Protocol):
    """Sees every iterate, and may end the run or change j. An iterate may come more than once."""

    def accept(self, state: State) -> None:
        """Note the state that the run could be resumed from."""

    def see(self, state: State, direction: Direction) -> Reason | None:
        """Return a reason to stop, if any."""

    def finds_changed(self, state: State, ending: Reason | None = None) -> bool:
        """Tell whether j is another function than it was, before a step or before the end."""


def descend(state: State, finder: DirectionFinder, observer: Observer) -> Reason:
    """Iterate from an admissible point, and return why that ended."""
    while True:
        observer.accept(state)
        plan = plan_step(state, finder)
        stop = observer.see(state, plan.direction)
        if observer.finds_changed(state):
            state = plan.state.evaluated_again()
            continue
        outcome = _iterate(plan, stop)
        if isinstance(outcome, State):
            state = outcome
        elif observer.finds_changed(state, outcome):
            state = plan.state.evaluated_again()
        else:
            return outcome


def _iterate(plan: Plan, stop: Reason | None) -> State | Reason:
    """Return the next state, or why the run ends. ``stop`` is why it must end in any case."""
    outcome = None
    if stop is None and plan.direction.is_finished:
        outcome = _outer_update(plan, is_finished=plan.is_small)
    if outcome is None:
        outcome = judge(plan, stop)
    if outcome is None:
        outcome = take_step(plan)
    if outcome is Reason.LINE_SEARCH or outcome is Reason.EVALUATION:
        outcome = recover(plan, outcome)
    if isinstance(outcome, Reason) and outcome.is_at_rest:
        following = plan.state.phase.following(plan.state.point, plan.direction)
        if following is None:
            return _outer_update(plan, is_finished=True) or outcome
        return following if isinstance(following, Reason) else plan.state.in_phase(following)
    return outcome


def _outer_update(plan: Plan, is_finished: bool) -> State | Reason | None:
    state = plan.state
    if isinstance(state.phase, Restoration):
        return None
    progress = InnerProgress(state.index, plan.gauge.promise, is_finished, state.phase.settings)
    for term in state.point.terms:
        update = term.outer_update(progress)
        if update is not None:
            return update if isinstance(update, Reason) else state.with_problem(update)
    return None
