"""What a checkpoint holds, and the checks that it belongs to the problem at hand."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..constraints.assembly import Constraints
from ..constraints.feasibility import is_admissible
from ..constraints.nodal import is_nodal
from ..core.state import State
from ..linalg.layout import on_first_rank
from ..metrics.automatic import Fit
from ..options import Options
from ..result import Record
from ..tape.model import Model
from . import sealed
from .vectors import OtherMeshError, field_name, global_entries, load_vectors, save_vectors

NUMBERS = (
    "value",
    "penalty",
    "scaling",
    "trusted_scaling",
    "index",
    "step_length",
    "step_norm",
    "largest_step",
    "first_stationarity",
    "shift",
)
ARRAYS = ("violations", "multipliers", "weights", "stiffnesses")
# j may differ by this much, on top of its solvers' tolerance, on other ranks or machines.
SAME_VALUE = 1e-7


@dataclass(frozen=True)
class Saved:
    """A run so far. Its state has yet to be evaluated."""

    state: State
    history: list[Record]
    fits: dict[int, Fit]


def read_records(rows: list[dict[str, Any]]) -> list[Record]:
    for row in rows:
        row.update(violations=tuple(row["violations"]), multipliers=tuple(row["multipliers"]))
    return [Record(**row) for row in rows]


def source_of(options: Options, comm: Any) -> Path | None:
    """Return the file to resume from, if any. Refuse to overwrite a file that is not that one."""
    path, resume = options.checkpoint, options.resume

    def find() -> Path | None:
        if isinstance(resume, Path) and not resume.exists():
            raise FileNotFoundError(f"There is no checkpoint {resume} to resume from.")
        source = resume if isinstance(resume, Path) else path if resume else None
        if path is not None and path.exists() and not (source and source.samefile(path)):
            raise FileExistsError(
                f"The checkpoint {path} exists. Go on from it with the option resume=True, or "
                "remove it or give another path to start afresh."
            )
        return source if source and source.exists() else None

    source = on_first_rank(comm, find)
    if path is not None:
        sealed.check_writable(path, comm)
    return source


class Checkpoints:
    """Saves and loads the runs of one problem.

    Parameters
    ----------
    source, target
        The files to read and to write.
    context
        A continuation's own progress, which is stored along with the run.
    """

    def __init__(
        self,
        objective: Model,
        constraints: Constraints,
        source: Path | None,
        target: Path | None,
        context: dict[str, Any] | None = None,
    ) -> None:
        self._objective, self._constraints, self._space = objective, constraints, objective.space
        self._source, self._target, self._context = source, target, context
        self._first_value: float | None = None
        if source or target:
            self._check_supported()

    def save(self, state: State, history: list[Record], fits: dict[int, Fit]) -> None:
        assert self._target is not None
        space, ensemble = self._space, self._objective.functional.ensemble
        vectors = [state.x, *(vector for pair in state.pairs for vector in pair)]
        meshes = {field_name(f): f.mesh.name for f in space.fields if not f.is_global}
        header = {
            "problem": self._describe(),
            "state": {name: float(getattr(state, name)) for name in NUMBERS},
            "arrays": {name: getattr(state, name).tolist() for name in ARRAYS},
            "vectors": len(vectors),
            "numbers": global_entries(space, vectors) | {"meshes": meshes},
            "history": [asdict(record) for record in history],
            "fits": {control: asdict(fit) for control, fit in fits.items()},
            "continuation": self._context,
        }
        if ensemble is None or ensemble.ensemble_comm.rank == 0:
            with sealed.writing(self._target, space.comm, header) as file:
                save_vectors(file, space, vectors)

    def load(self) -> Saved | None:
        if self._source is None:
            return None
        space = self._space
        header = sealed.read_header(self._source, self._objective.functional.comm)
        if bool(header["continuation"]) != bool(self._context):
            raise self._foreign("only one of the two is a continuation")
        ours, theirs = self._describe(), header["problem"]
        for key in ("controls", "constraints"):
            if ours[key] != theirs[key]:
                raise self._foreign(f"it has the {key} {theirs[key]}, not {ours[key]}")
        try:
            with fd.CheckpointFile(str(self._source), "r", comm=space.comm) as file:
                x, *memory = load_vectors(file, space, header["vectors"], header["numbers"])
        except OtherMeshError:
            raise self._foreign("its mesh is another one") from None
        admissible = self._constraints.admissible
        inside = np.clip(x, admissible.lower, admissible.upper)  # Bounds may be rounded anew.
        same_limits = np.allclose(ours["limits"], theirs["limits"], rtol=1e-9, atol=1e-12)
        is_near = not space.layout.any(np.abs(inside - x) > 1e-12 * np.abs(x))
        if not (same_limits and is_near and is_admissible(admissible, inside, 1e-9)):
            raise self._foreign("its bounds or constraints are others")
        arrays = {name: np.array(values) for name, values in header["arrays"].items()}
        state = State(inside, gradient=inside, **header["state"], **arrays)
        state.index, history = int(state.index), read_records(header["history"])
        if self._has_value(inside, state.value - state.penalty):
            state.pairs = list(zip(memory[::2], memory[1::2], strict=True))
        # If only the start agrees, then a callback has changed j since.
        elif not self._has_value(self._constraints.start, self._sign * theirs["first_value"]):
            raise self._foreign("j has another value there")
        self._first_value, state.value = theirs["first_value"], math.nan
        return Saved(state, history, {int(c): Fit(**fit) for c, fit in header["fits"].items()})

    def note_first_value(self, value: float) -> None:
        if self._first_value is None:
            self._first_value = self._sign * value

    @property
    def _sign(self) -> float:
        return self._objective.functional.sign

    def _has_value(self, x: Any, expected: float) -> bool:
        tolerance = SAME_VALUE + 100 * self._objective.noise
        return math.isclose(self._objective.value(x), expected, rel_tol=tolerance)

    def _describe(self) -> dict[str, Any]:
        layout, admissible = self._space.layout, self._constraints.admissible
        nonlinear = self._constraints.nonlinear
        limits = [admissible.row_lower, admissible.row_upper]
        limits += [side for function in nonlinear for side in (function.lower, function.upper)]
        for bound in (admissible.lower, admissible.upper):
            finite = np.isfinite(bound)
            limits.append(layout.sum([finite.sum(), np.abs(bound[finite]).sum()]))
        return {
            "controls": [
                [f.control, int(layout.sum(f.size)), f.width, "" if f.is_global else _family(f)]
                for f in self._space.fields
            ],
            "constraints": {
                "simplex": len(admissible.simplices),
                "affine": len(admissible.rows),
                "nonlinear": sum(len(function.lower) for function in nonlinear),
            },
            "limits": np.concatenate(limits).tolist(),
            "first_value": self._first_value,
        }

    def _foreign(self, why: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._source} is from another problem: {why}. It was left as it "
            "is. Give another path to start afresh."
        )

    def _check_supported(self) -> None:
        fields = [field for field in self._space.fields if not field.is_global]
        if not self._objective.functional.is_shared or not all(map(is_nodal, fields)):
            raise ValueError(
                "Checkpoints need controls in Lagrange or Real spaces that all ensemble members "
                "share. Save the control from a callback instead."
            )
        if len({id(f.mesh) for f in fields}) > len({f.mesh.name for f in fields}):
            raise ValueError("For checkpoints, give each control's mesh its own name=.")


def _family(field: Any) -> str:
    element = field.space.ufl_element()
    return f"{element.family()} {element.degree()}"
