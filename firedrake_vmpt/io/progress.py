"""The progress table."""

import re
from collections.abc import Sequence

from mpi4py import MPI

from ..fem.controls import ControlSpace
from ..linalg.layout import Array
from .records import Record

# More scalar controls than this would wrap the table's lines.
MOST_CONTROLS = 8
# Beyond this many constraints, a report shows only the largest violation and the active ones.
MOST_CONSTRAINTS = 20
# A number with six digits, its sign and its exponent.
WIDTH = 12


class Progress:
    """Prints on the first rank, if it is on."""

    def __init__(self, comm: MPI.Intracomm, is_on: bool) -> None:
        self._prints = is_on and comm.rank == 0
        self._has_header = False

    def say(self, text: object) -> None:
        if self._prints:
            print(text, flush=True)

    def show(self, record: Record, controls: Sequence[tuple[str, float]]) -> None:
        numbers = [*record.tracked.items(), *controls]
        pairs = list(zip(record.violations, record.multipliers, strict=True))
        if len(pairs) > MOST_CONSTRAINTS:
            active = sum(multiplier != 0 for multiplier in record.multipliers)
            numbers = [("violation", max(record.violations)), ("active", active), *numbers]
            pairs = []
        if not self._has_header:
            self._has_header = True
            constraints = f" {'violation':>9} {'multiplier':>10}" * len(pairs)
            self.say(
                f"{'iter':>5} {'j':>16} {'stationarity':>12} {'α':>8} {'λ':>8} {'free':>8} "
                f"{'steps':>5} {'time':>8}{constraints}"
                + "".join(f" {name:>{WIDTH}}" for name, _ in numbers)
            )
        length = f"{record.step_length:.3g}" if record.step_length else "-"
        self.say(
            f"{record.index:5d} {record.objective:16.9e} {record.stationarity:12.3e} {length:>8} "
            f"{record.scaling:8.3g} {record.free_nodes:8d} {record.subproblem_steps:5d} "
            f"{record.seconds:7.2f}s"
            + "".join(f" {violation:9.2e} {multiplier:10.3e}" for violation, multiplier in pairs)
            + "".join(f" {value:{max(WIDTH, len(name))}.6g}" for name, value in numbers)
        )


def scalar_controls(space: ControlSpace, x: Array) -> list[tuple[str, float]]:
    """Return the names and values of numbers and Real parts, on the first rank, which owns them."""
    found = []
    for field in (field for field in space.fields if field.is_global):
        name = "" if field.space is None else space.controls[field.control].control.name()
        if not name or not name.isprintable() or re.fullmatch(r"function_\d+", name):
            name = f"control_{field.control}"
        if len(space.fields_of(field.control)) > 1:
            name += f"[{field.part}]"
        for index, value in enumerate(x[field.entries]):
            found.append((f"{name}[{index}]" if field.width > 1 else name, value))
    return found[:MOST_CONTROLS]
