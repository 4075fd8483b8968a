"""The variable metric projection method (Blank and Rupprecht).

From an admissible x, each iteration does this:

1. Find the v that minimises ½ a(v, v) + λ⟨F'(x), v⟩ with x + v admissible (``direction``).
2. Stop if the KKT conditions hold, and x is no saddle (``convergence``).
3. Backtrack along v until F falls enough, and move there (``line_search``).
4. Update λ (``scaling``) and the metric a (``quasi_newton``).

Nonlinear constraints put a merit function in place of F (``sqp``). Under those, the first steps
of a grey design replace 3 (``asymptotes``). A term with an outer iteration, such as an augmented
Lagrangian, changes F between two steps.
"""

from typing import Protocol

from ..subproblem.quadratic import Status
from .convergence import Ending, after_failed_search, check_convergence
from .direction import DirectionFinder
from .interfaces import InnerProgress
from .reason import Reason
from .restoration import following_phase, restoration
from .state import State
from .steps import Plan, plan_step, take_asymptotes_step, take_step


class Observer(Protocol):
    """Sees every iterate, and may end the run or change j. An iterate may come more than once."""

    def accept(self, state: State) -> None:
        """Note the state that the run could be resumed from."""

    def see(self, plan: Plan) -> Reason | None:
        """Return a reason to stop, if any."""

    def finds_changed(self, ending: Reason | None = None) -> bool:
        """Tell whether j is another function than it was, before a step or before the end."""


def descend(state: State, finder: DirectionFinder, observer: Observer) -> Ending:
    """Iterate from an admissible point, and return why that ended."""
    while True:
        observer.accept(state)
        plan = plan_step(state, finder)
        stop = observer.see(plan)
        if observer.finds_changed():
            state = plan.state.evaluated_again()
            continue
        outcome = _iterate(plan) if stop is None else _at_the_limit(plan, stop)
        if isinstance(outcome, Reason):
            outcome = Ending(outcome)
        if isinstance(outcome, State):
            state = outcome
        elif observer.finds_changed(outcome.reason):
            state = plan.state.evaluated_again()
        else:
            return outcome


def _iterate(plan: Plan) -> State | Ending | Reason:
    """Return the next state, or why the run ends."""
    if not plan.direction.is_finished:
        return Reason.SUBPROBLEM if plan.direction.status is Status.FAILED else plan.state
    is_finished = plan.is_small or plan.measure.has_stagnated
    outcome = _outer_update(plan, is_finished) or check_convergence(plan)
    outcome = outcome or take_asymptotes_step(plan) or take_step(plan)
    if outcome is Reason.LINE_SEARCH or outcome is Reason.EVALUATION:
        outcome = after_failed_search(plan, outcome)
    if outcome is Reason.LINE_SEARCH or outcome is Reason.STALLED:
        state = plan.state
        phase = following_phase(state.phase, state.point, plan.direction)
        if phase is not None:
            return state.in_phase(phase)
    return outcome if isinstance(outcome, State) else _outer_update(plan, True) or outcome


def _at_the_limit(plan: Plan, stop: Reason) -> Ending | Reason:
    """Only at the last iteration is the convergence test worth its evaluations."""
    if plan.direction.status is Status.FAILED:
        return Reason.SUBPROBLEM
    if stop is Reason.MAX_ITERATIONS and plan.direction.is_finished:
        outcome = check_convergence(plan)
        if isinstance(outcome, Ending) and _outer_update(plan, True) is None:
            return outcome
    return stop


def _outer_update(plan: Plan, is_finished: bool) -> State | Reason | None:
    """Return the state after a term's outer iteration, if that is due."""
    state = plan.state
    predicted = plan.measure.predicted_reduction
    progress = InnerProgress(
        state.index, predicted, is_finished, state.phase.settings, plan.direction
    )
    for term in state.phase.terms(state.point):
        update = term.outer_update(progress)
        if update is not None:
            state = state.with_problem(update)
            if not any(term.needs_restoration for term in state.point.terms):
                return state
            phase = restoration(state.phase, state.point, plan.direction.operator)
            return Reason.STALLED if phase is None else state.in_phase(phase)
    return None
