"""The progress table."""

from mpi4py import MPI

from .records import Record


class Progress:
    """Prints on the first rank, if it is on."""

    def __init__(self, comm: MPI.Intracomm, is_on: bool) -> None:
        self._prints = is_on and comm.rank == 0
        self._has_header = False

    def say(self, text: object) -> None:
        if self._prints:
            print(text, flush=True)

    def show(self, record: Record) -> None:
        if not self._has_header:
            self._has_header = True
            constraints = f" {'violation':>9} {'multiplier':>10}" * len(record.violations)
            self.say(
                f"{'iter':>5} {'j':>16} {'stationarity':>12} {'α':>8} {'λ':>8} {'free':>8} "
                f"{'steps':>5} {'time':>8}{constraints}"
            )
        length = f"{record.step_length:.3g}" if record.step_length else "-"
        pairs = zip(record.violations, record.multipliers, strict=True)
        self.say(
            f"{record.index:5d} {record.objective:16.9e} {record.stationarity:12.3e} {length:>8} "
            f"{record.scaling:8.3g} {record.free_nodes:8d} {record.subproblem_steps:5d} "
            f"{record.seconds:7.2f}s"
            + "".join(f" {violation:9.2e} {multiplier:10.3e}" for violation, multiplier in pairs)
        )
