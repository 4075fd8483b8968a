"""What a checkpoint holds, and the checks that it belongs to the problem at hand."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..linalg.layout import Array, on_first_rank
from ..method.phases import saved_phase
from ..method.scaling import Scaling
from ..method.state import State
from ..metrics.automatic import Fit
from ..metrics.base import Memory
from ..metrics.stack import Stack
from ..problem.feasibility import is_admissible
from ..problem.problem import TapedProblem
from ..tape.controls import Field
from . import sealed
from .checkpoint_format import Header, read_record, record_row
from .records import Record
from .stored_vectors import OtherMeshError, field_name, global_entries, load_vectors, save_vectors

# On other ranks or machines, j may differ by this much, plus so many times its solvers' tolerance.
SAME_VALUE, NOISE_FACTOR = 1e-7, 100
# Data that a loose solver made may differ by up to this share, and still be the same data.
SAME_DATA = 1e-3
# Limits and bounds are computed anew, and so are rounded anew.
SAME_LIMIT, SAME_BOUND = 1e-9, 1e-12


def source_of(target: Path | None, resume: bool | Path, comm: MPI.Intracomm) -> Path | None:
    """Return the file to resume from, if any. Refuse to overwrite a file that is not that one."""

    def find() -> Path | None:
        if isinstance(resume, Path) and not resume.exists():
            raise FileNotFoundError(f"There is no checkpoint {resume} to resume from.")
        source = resume if isinstance(resume, Path) else target if resume else None
        if target is not None and target.exists() and not (source and source.samefile(target)):
            raise FileExistsError(
                f"The checkpoint {target} exists. Go on from it with the option resume=True, or "
                "remove it or give another path to start afresh."
            )
        return source if source and source.exists() else None

    source = on_first_rank(comm, find)
    if target is not None:
        sealed.check_writable(target, comm)
    return source


@dataclass(frozen=True)
class Saved:
    """A run so far. ``vectors`` has the iterate, and then what the metric remembers."""

    header: Header
    vectors: Sequence[Array]

    @property
    def history(self) -> list[Record]:
        return [read_record(row) for row in self.header["history"]]

    @property
    def fits(self) -> dict[int, list[Fit]]:
        fits = self.header["fits"].items()
        return {int(control): [Fit(f["l2"], f["h1"]) for f in parts] for control, parts in fits}

    def restore(self, first: State) -> State:
        """Give a state that starts at the saved iterate all that the run had reached there."""
        header, iterate, phase = self.header, self.header["iterate"], first.phase
        memories: dict[str, Memory] = {
            name: {
                key: tuple(self.vectors[i] for i in value) if isinstance(value, list) else value
                for key, value in memory.items()
            }
            for name, memory in header["metric"].items()
        }
        return State(
            first.point,
            saved_phase(phase.problem, phase.settings, header["phase"]),
            replace(cast(Stack, first.metric), memories=memories),
            Scaling(header["lambda"]["value"], header["lambda"]["trusted"]),
            first.stopping.restored(header["stopping"]),
            *(iterate["index"], iterate["alpha"], iterate["step_norm"]),
        )


@dataclass(frozen=True)
class Files:
    """The checkpoints to read and to write, and a continuation's own ``progress`` to store."""

    source: Path | None = None
    target: Path | None = None
    progress: Header | None = None


class Checkpoints:
    """Saves and loads the runs of one problem."""

    def __init__(self, problem: TapedProblem, files: Files) -> None:
        self._problem, self._model, self._space = problem, problem.model, problem.model.space
        self._files, self._sign = files, problem.model.functional.sign
        self._first_value: float | None = None
        self._first_fingerprint: Header | None = None
        if files.source or files.target:
            self._check_supported()

    def note_start(self, value: float) -> None:
        if self._first_value is None and self._files.target:
            self._first_value = self._sign * value
            self._first_fingerprint = self._model.fingerprint()

    def save(self, state: State, history: Sequence[Record], fits: Mapping[int, list[Fit]]) -> None:
        if self._files.target is None:
            return
        space, ensemble, vectors = self._space, self._model.functional.ensemble, [state.point.x]

        def stored(value: float | tuple[Array, ...]) -> float | list[int]:
            if not isinstance(value, tuple):
                return float(value)
            vectors.extend(value)
            return list(range(len(vectors) - len(value), len(vectors)))

        memories = cast(Stack, state.metric).memories
        meshes = {field_name(f): f.mesh.name for f in space.fields if not f.is_global}
        header = {
            "problem": self._describe(),
            "fingerprints": {"first": self._first_fingerprint, "last": self._model.fingerprint()},
            "iterate": {
                "index": state.index,
                "j": state.point.value,
                "alpha": float(state.step_length),
                "step_norm": state.step_norm,
            },
            "lambda": {"value": state.scaling.value, "trusted": state.scaling.trusted},
            "phase": state.phase.saved(),
            "stopping": state.stopping.saved(),
            "metric": {name: {k: stored(v) for k, v in m.items()} for name, m in memories.items()},
            "vectors": len(vectors),
            "numbers": global_entries(space, vectors) | {"meshes": meshes},
            "history": [record_row(record) for record in history],
            "fits": {c: [{"l2": f.l2, "h1": f.h1} for f in parts] for c, parts in fits.items()},
            "continuation": self._files.progress,
        }
        if ensemble is None or ensemble.ensemble_comm.rank == 0:
            with sealed.writing(self._files.target, space.comm, header) as file:
                save_vectors(file, space, vectors)

    def load(self) -> Saved | None:
        if (source := self._files.source) is None:
            return None
        space, admissible = self._space, self._problem.admissible
        header = sealed.read_header(source, self._model.functional.comm)
        if bool(header["continuation"]) != bool(self._files.progress):
            raise self._foreign("only one of the two is a continuation")
        ours, theirs = self._describe(), header["problem"]
        for key in ("controls", "constraints"):
            if ours[key] != theirs[key]:
                raise self._foreign(f"it has the {key} {theirs[key]}, not {ours[key]}")
        try:
            with fd.CheckpointFile(str(source), "r", comm=space.comm) as file:
                x, *memory = load_vectors(file, space, header["vectors"], header["numbers"])
        except OtherMeshError:
            raise self._foreign("its mesh is another one") from None
        inside = np.clip(x, admissible.lower, admissible.upper)
        same_limits = np.allclose(ours["limits"], theirs["limits"], SAME_LIMIT, SAME_BOUND)
        is_near = not space.layout.any(np.abs(inside - x) > SAME_BOUND * np.abs(x))
        if not (same_limits and is_near and is_admissible(admissible, inside, SAME_LIMIT)):
            raise self._foreign("its bounds or constraints are others")
        prints = header["fingerprints"] or {"first": None, "last": None}
        if not self._is_same_j(inside, header["iterate"]["j"], prints["last"]):
            # If only the start agrees, then a callback has changed j since.
            start, first_value = self._problem.constraints.start, self._sign * theirs["first_value"]
            was_changed = prints["first"] is None or prints["first"] != prints["last"]
            if not (was_changed and self._is_same_j(start, first_value, prints["first"])):
                raise self._foreign("j has other constants, data or values")
            header["metric"] = {}
        self._first_value, self._first_fingerprint = theirs["first_value"], prints["first"]
        return Saved(header, [inside, *memory])

    def _is_same_j(self, x: Array, value: float, fingerprint: Header | None) -> bool:
        """A noisy j proves little, so the numbers and the data on the tape must agree too."""
        noise = SAME_VALUE + NOISE_FACTOR * self._model.noise
        if not math.isclose(self._model.at(x).value, value, rel_tol=noise):
            return False
        ours = self._model.fingerprint()
        tolerances = {"numbers": SAME_VALUE, "data": min(noise, SAME_DATA)}
        return fingerprint is None or all(
            _covers(left[key], right[key], tolerance)
            for key, tolerance in tolerances.items()
            for left, right in ((ours, fingerprint), (fingerprint, ours))
        )

    def _describe(self) -> Header:
        layout, admissible = self._space.layout, self._problem.admissible
        nonlinear = self._problem.constraints.nonlinear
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
            f"The checkpoint {self._files.source} is from another problem: {why}. It was left "
            "as it is. Give another path to start afresh."
        )

    def _check_supported(self) -> None:
        fields = [field for field in self._space.fields if not field.is_global]
        if not self._model.functional.is_shared:
            raise ValueError(
                "Checkpoints need controls that all ensemble members share. Save the control "
                "from a callback instead."
            )
        clouds = [f.mesh for f in fields if not f.mesh.topological_dimension]
        fields = [field for field in fields if field.mesh.topological_dimension]
        if any(f.mesh.variable_layers for f in fields) or None in [
            c.input_ordering for c in clouds
        ]:
            raise ValueError(
                "Checkpoints cannot hold a control on a mesh with variable layers, or on the "
                "input_ordering of a point cloud. Save the control from a callback instead."
            )
        if len({id(f.mesh) for f in fields}) > len({f.mesh.name for f in fields}):
            raise ValueError("For checkpoints, give each control's mesh its own name=.")


def _family(field: Field) -> str:
    element = field.space.ufl_element()
    return f"{element.family()} {element.degree()}"


def _covers(known: list[float], wanted: list[float], tolerance: float) -> bool:
    return all(np.isclose(known, number, tolerance, 0.0, equal_nan=True).any() for number in wanted)
