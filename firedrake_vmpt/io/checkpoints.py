"""What a checkpoint holds, and the checks that it belongs to the problem at hand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import cast

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..fem.controls import ControlSpace
from ..fem.placement import placed
from ..linalg.agreement import Agreement
from ..linalg.layout import Array, on_first_rank
from ..method.multipliers import Multipliers
from ..method.phases import saved_phase
from ..method.scaling import Scaling
from ..method.state import State
from ..metrics.automatic import Fit
from ..metrics.base import Memory
from ..metrics.stack import Stack
from ..problem.problem import TapedPoint, TapedProblem
from . import sealed
from .checkpoint_format import Header, read_record, record_row
from .identity import Identity
from .records import Record
from .stored_vectors import OtherMeshError, field_name, global_entries, load_vectors, save_vectors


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
    multipliers: Multipliers | None

    @property
    def history(self) -> list[Record]:
        return [read_record(row) for row in self.header["history"]]

    @property
    def fits(self) -> dict[int, list[Fit]]:
        fits = self.header["fits"].items()
        return {int(control): [_read_fit(f) for f in parts] for control, parts in fits}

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
        self._files, self._identity = files, Identity(problem)
        self._first: Header | None = None
        self._was_changed = False
        if files.source or files.target:
            self._check_supported()

    def note_start(self, start: TapedPoint) -> None:
        if self._first is None and self._files.target:
            self._first = self._identity.marks(start)

    def save(self, state: State, history: Sequence[Record], fits: Mapping[int, list[Fit]]) -> None:
        if (target := self._files.target) is None:
            return
        space, ensemble, vectors = self._space, self._model.functional.ensemble, [state.point.x]

        def stored(value: float | tuple[Array, ...]) -> float | list[int]:
            if not isinstance(value, tuple):
                return float(value)
            vectors.extend(value)
            return list(range(len(vectors) - len(value), len(vectors)))

        memories = cast(Stack, state.metric).memories
        header = {
            "problem": self._identity.describe(),
            "marks": {
                "first": self._first,
                "last": self._identity.marks(cast(TapedPoint, state.point)),
            },
            "was_changed": self._was_changed or self._model.changes.count > 0,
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
            "numbers": _entries(space, vectors),
            "history": [record_row(record) for record in history],
            "fits": {c: [_fit_row(f) for f in parts] for c, parts in fits.items()},
            "continuation": self._files.progress,
        }
        pointwise, multipliers = (
            self._problem.constraints.pointwise,
            state.phase.problem.multipliers,
        )
        contents = [(space, vectors)]
        if pointwise is not None and multipliers is not None:
            contents.append((pointwise.space, [multipliers.values]))
            header["pointwise"] = multipliers.saved() | {"numbers": _entries(*contents[1])}

        def fill(file: fd.CheckpointFile) -> None:
            with placed(self._model.reference):
                for content in contents:
                    save_vectors(file, *content)

        with Agreement(self._model.functional.comm, "the writing of a checkpoint"):
            if ensemble is None or ensemble.ensemble_comm.rank == 0:
                sealed.write(target, sealed.CHECKPOINT, header, space, len(vectors), fill)

    def load(self) -> Saved | None:
        if (source := self._files.source) is None:
            return None
        space, admissible, identity = self._space, self._problem.admissible, self._identity
        header = sealed.read_header(source, self._model.functional.comm)
        if bool(header["continuation"]) != bool(self._files.progress):
            raise self._foreign("only one of the two is a continuation")
        if why := identity.other_shape(header["problem"]):
            raise self._foreign(why)
        try:
            with (
                placed(self._model.reference),
                fd.CheckpointFile(str(source), "r", comm=space.comm) as file,
            ):
                file.load_mesh = cache(file.load_mesh)  # A file can load each mesh only once.
                x, *memory = load_vectors(file, space, header["vectors"], header["numbers"])
                multipliers = None
                if (pointwise := self._problem.constraints.pointwise) is not None:
                    (values,) = load_vectors(
                        file, pointwise.space, 1, header["pointwise"]["numbers"]
                    )
                    multipliers = pointwise.multipliers.restored(header["pointwise"], values)
        except OtherMeshError:
            raise self._foreign("its mesh is another one") from None
        first, last = header["marks"]["first"], header["marks"]["last"]
        if not identity.has_limits(header["problem"], x, last):
            raise self._foreign("its bounds or constraints are others")
        inside, first_j = np.clip(x, admissible.lower, admissible.upper), (first or last)["j"]
        self._was_changed = header.get("was_changed", False)
        if why := identity.other_marks(inside, last, first_j):
            # If a callback has changed j, then the script may well make it as it was at the start.
            start = self._problem.constraints.start
            was_changed = first and (self._was_changed or first["numbers"] != last["numbers"])
            if not was_changed or identity.other_marks(start, first, first_j):
                raise self._foreign(why)
            header["metric"] = {}
        self._first = first
        return Saved(header, [inside, *memory], multipliers)

    def _foreign(self, why: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._files.source} is from another problem: {why}. It was left "
            "as it is. Give another path to start afresh."
        )

    def _check_supported(self) -> None:
        pointwise = self._problem.constraints.pointwise
        fields = [*self._space.fields, *(pointwise.space.fields if pointwise else ())]
        fields = [field for field in fields if not field.is_global]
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


def _entries(space: ControlSpace, vectors: Sequence[Array]) -> Header:
    meshes = {field_name(f): f.mesh.name for f in space.fields if not f.is_global}
    return global_entries(space, vectors) | {"meshes": meshes}


def _fit_row(fit: Fit) -> Header:
    others = {"prior": fit.prior, "density": fit.density, "shape": fit.shape}
    return {"l2": fit.l2, "h1": fit.h1} | others


def _read_fit(row: Header) -> Fit:
    return Fit(row["l2"], row["h1"], *(row.get(key, 0.0) for key in ("prior", "density", "shape")))
