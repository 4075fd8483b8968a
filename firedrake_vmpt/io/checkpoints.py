"""What a checkpoint holds, and the checks that it belongs to the problem at hand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..fem.controls import ControlSpace
from ..fem.placement import placed
from ..linalg.collective_errors import CollectiveErrors
from ..linalg.layout import Array, on_first_rank
from ..method.restoration import restored_phase
from ..method.scaling import Scaling
from ..method.settings import Settings
from ..method.state import State
from ..metrics.base import Weights
from ..metrics.compose import Stack
from ..metrics.updates import Memory
from ..problem.problem import TapedPoint, TapedProblem, taped
from . import atomic_file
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
        atomic_file.check_writable(target, comm)
    return source


@dataclass(frozen=True)
class Saved:
    """A run so far.

    Attributes
    ----------
    problem
        With its terms as the run had left them.
    vectors
        The iterate, and then what the metric remembers.
    """

    header: Header
    problem: TapedProblem
    vectors: Sequence[Array]

    @property
    def x(self) -> Array:
        return self.vectors[0]

    @property
    def history(self) -> list[Record]:
        return [read_record(row) for row in self.header["history"]]

    @property
    def weights(self) -> dict[int, Weights]:
        return {int(control): parts for control, parts in self.header["fits"].items()}

    def state(self, point: TapedPoint, metric: Stack, settings: Settings) -> State:
        """Return all that the run had reached at the saved iterate."""
        header = self.header
        memories: dict[str, Memory] = {
            name: {
                key: tuple(self.vectors[i] for i in value) if isinstance(value, list) else value
                for key, value in memory.items()
            }
            for name, memory in header["metric"].items()
        }
        first = State.first(point.problem, settings, replace(metric, memories=memories), point)
        return replace(
            first,
            phase=restored_phase(point.problem, settings, header["phase"]),
            scaling=Scaling(header["lambda"]["value"], header["lambda"]["trusted"]),
            progress=first.progress.restored(header["stopping"]),
            index=header["iterate"]["index"],
            step_length=header["iterate"]["alpha"],
            step_norm=header["iterate"]["step_norm"],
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
        self._problem = problem
        self._model = problem.model
        self._space = problem.model.space
        self._files = files
        self._identity = Identity(problem)
        self._first: Header | None = None
        self._weights: Mapping[int, Weights] = {}
        self._was_changed = False
        if files.source or files.target:
            self._check_supported()

    def note_start(self, start: TapedPoint, weights: Mapping[int, Weights]) -> None:
        """Note the first point, and the weights of the bases that the default has chosen."""
        self._weights = weights
        if self._first is None and self._files.target:
            self._first = self._identity.signature(start)

    def save(self, state: State, history: Sequence[Record]) -> None:
        target = self._files.target
        if target is None:
            return
        point = taped(state.point)
        vectors = [point.x]

        def stored(value: float | tuple[Array, ...]) -> float | list[int]:
            if not isinstance(value, tuple):
                return float(value)
            vectors.extend(value)
            return list(range(len(vectors) - len(value), len(vectors)))

        assert isinstance(state.metric, Stack)
        memories = state.metric.memories
        header: Header = {
            "problem": self._identity.describe(),
            "marks": {"first": self._first, "last": self._identity.signature(point)},
            "was_changed": self._was_changed or self._model.changes.count > 0,
            "iterate": {
                "index": state.index,
                "j": point.value,
                "alpha": float(state.step_length),
                "step_norm": state.step_norm,
            },
            "lambda": {"value": state.scaling.value, "trusted": state.scaling.trusted},
            "phase": state.phase.saved(),
            "stopping": state.progress.saved(),
            "metric": {name: {k: stored(v) for k, v in m.items()} for name, m in memories.items()},
            "vectors": len(vectors),
            "numbers": _entries(self._space, vectors),
            "history": [record_row(record) for record in history],
            "fits": self._weights,
            "continuation": self._files.progress,
        }
        contents: list[tuple[ControlSpace, Sequence[Array]]] = [(self._space, vectors)]
        for term in point.problem.terms:
            saved = term.saved()
            if saved is not None:
                header[term.name], own = saved
                if term.space is not None:
                    contents.append((term.space, own))
                    header[term.name] |= {"vectors": len(own), "numbers": _entries(term.space, own)}

        def fill(file: fd.CheckpointFile) -> None:
            with placed(self._model.reference):
                for content in contents:
                    save_vectors(file, *content)

        ensemble = self._model.functional.ensemble
        with CollectiveErrors(self._model.functional.comm, "the writing of a checkpoint"):
            if ensemble is None or ensemble.ensemble_comm.rank == 0:
                atomic_file.write(
                    target, atomic_file.CHECKPOINT, header, self._space, len(vectors), fill
                )

    def load(self) -> Saved | None:
        source = self._files.source
        if source is None:
            return None
        header = atomic_file.read_header(source, self._model.functional.comm)
        if bool(header["continuation"]) != bool(self._files.progress):
            raise self._foreign("only one of the two is a continuation")
        if why := self._identity.other_shape(header["problem"]):
            raise self._foreign(why)
        try:
            problem, (x, *memory) = self._read_vectors(source, header)
        except OtherMeshError:
            raise self._foreign("its mesh is another one") from None
        first = header["marks"]["first"]
        last = header["marks"]["last"]
        if not self._identity.has_limits(header["problem"], x, last):
            raise self._foreign("its bounds or constraints are others")
        x = np.clip(x, problem.admissible.lower, problem.admissible.upper)
        first_j = (first or last)["j"]
        self._was_changed = header.get("was_changed", False)
        if why := self._identity.other_signature(x, last, first_j):
            # If a callback has changed j, then the script may well make it as it was at the start.
            start = problem.constraints.start
            was_changed = first and (self._was_changed or first["numbers"] != last["numbers"])
            if not was_changed or self._identity.other_signature(start, first, first_j):
                raise self._foreign(why)
            header["metric"] = {}
        self._first = first
        return Saved(header, problem, [x, *memory])

    def _read_vectors(self, source: Path, header: Header) -> tuple[TapedProblem, Sequence[Array]]:
        """Return the problem with its terms restored, and the vectors of the controls' space."""
        problem = self._problem
        with (
            placed(self._model.reference),
            fd.CheckpointFile(str(source), "r", comm=self._space.comm) as file,
        ):
            file.load_mesh = cache(file.load_mesh)  # A file can load each mesh only once.
            vectors = load_vectors(file, self._space, header["vectors"], header["numbers"])
            for term in (term for term in problem.terms if term.name in header):
                saved = header[term.name]
                own: Sequence[Array] = ()
                if term.space is not None:
                    count = saved.get("vectors", 1)
                    own = list(load_vectors(file, term.space, count, saved["numbers"]))
                problem = problem.with_term(term.restored(saved, own))
        return problem, list(vectors)

    def _foreign(self, why: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._files.source} is from another problem: {why}. It was left "
            "as it is. Give another path to start afresh."
        )

    def _check_supported(self) -> None:
        spaces = [self._space, *(term.space for term in self._problem.terms if term.space)]
        fields = [field for space in spaces for field in space.fields if not field.is_global]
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
