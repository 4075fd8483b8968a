"""Names the constraints that are in conflict, at a minimiser of their violation."""

import numpy as np

from ..linalg.layout import round_off
from ..method.direction import Direction
from ..method.settings import Settings
from ..method.sqp import constraint_sizes, signed_violation
from .problem import TapedPoint


def conflicts(point: TapedPoint, direction: Direction, settings: Settings) -> str:
    """Name those that are violated, and those that hold but have a multiplier."""
    problem = point.problem
    admissible = problem.admissible
    layout = admissible.layout
    names = problem.constraints.row_names
    count = len(admissible.rows)
    violations = np.abs(signed_violation(problem, point.constraints))
    allowed = settings.constraint_rtol * constraint_sizes(problem, point)
    texts = [
        f"{name} is missed by {violation:.3g}."
        for name, violation, most in zip(names[count:], violations, allowed, strict=True)
        if violation > most
    ]
    texts += filter(None, (term.violated() for term in point.terms))
    blocking = [names[row] for row in np.flatnonzero(direction.multipliers[:count])]
    force = np.abs(direction.lagrangian_gradient)
    is_held = (point.x <= admissible.lower) | (point.x >= admissible.upper)
    if nodes := layout.count(is_held & (force > round_off(layout.max(force)))):
        blocking.append(f"the bounds on {nodes} of the control's entries")
    if admissible.simplices:
        blocking.append("Simplex")
    if admissible.prolongation is not None:
        blocking.append("Symmetric")
    if blocking:
        texts.append(f"In the way: {', '.join(blocking)}.")
    return " ".join(texts)
