"""What a checkpoint holds, and the checks that it belongs to the problem at hand."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..fem.controls import ControlSpace, Field
from ..fem.placement import placed
from ..linalg.collective_errors import CollectiveErrors
from ..linalg.layout import Array, on_first_rank
from ..method.asymptotes import Asymptotes
from ..method.restoration import restored_phase
from ..method.settings import Settings
from ..method.state import State
from ..metrics.base import Weights
from ..metrics.compose import Stack
from ..problem.assembly import is_admissible
from ..problem.problem import TapedPoint, TapedProblem, taped
from ..tape.fingerprint import Fingerprint, fingerprint
from . import atomic_file
from .history import Record, record_row
from .stored_vectors import Header, OtherMeshError, load_vectors, vectors_header

# On other ranks or machines, j may differ by this much, plus so many times its solvers' tolerance.
SAME_VALUE, NOISE_FACTOR = 1e-7, 100
# Data that a loose solver made may differ by up to this share, and still be the same data.
SAME_DATA = 1e-3
# Limits and bounds are computed anew, and so are rounded anew.
SAME_LIMIT, SAME_BOUND = 1e-9, 1e-12
# A constraint may have solvers of its own, whose tolerance is not known. PETSc's default is this.
SAME_CONSTRAINT = 1e-5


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


def foreign(source: Path, why: str) -> ValueError:
    return ValueError(
        f"The checkpoint {source} is from another problem: {why}. It was left as it is. Give "
        "another path to start afresh."
    )


@dataclass(frozen=True)
class Files:
    """The checkpoints to read and to write, and a continuation's own ``progress`` to store."""

    source: Path | None = None
    target: Path | None = None
    progress: Header | None = None


class Checkpoints:
    """Saves and loads the runs of one problem.

    Attributes
    ----------
    weights
        Those of the bases that the default has chosen, by control.
    """

    def __init__(self, problem: TapedProblem, files: Files) -> None:
        self._problem = problem
        self._model = problem.model
        self._space = problem.model.space
        self._files = files
        self._identity = Identity(problem)
        self._first: Header | None = None
        self._was_changed = False
        self.weights: Mapping[int, Weights] = {}
        if files.source or files.target:
            self._check_supported()

    def note_start(self, start: TapedPoint, weights: Mapping[int, Weights]) -> None:
        self.weights = weights
        if self._first is None and self._files.target:
            self._first = self._identity.signature(start)

    def save(self, state: State, history: Sequence[Record]) -> None:
        if self._files.target is None:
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
            "was_changed": self._was_changed or self._model.supervisor.changes > 0,
            "iterate": {
                "index": state.index,
                "j": point.value,
                "alpha": float(state.step_length),
                "step_norm": state.step_norm,
            },
            "lambda": {"value": state.scaling},
            "phase": state.phase.saved(),
            "stopping": state.progress.saved(),
            "metric": {name: {k: stored(v) for k, v in m.items()} for name, m in memories.items()},
            "history": [record_row(record) for record in history],
            "fits": self.weights,
            "continuation": self._files.progress,
        }
        if (moving := state.asymptotes) is not None:
            header["asymptotes"] = {
                "vectors": stored((moving.distances, moving.last_step)),
                "ceiling": moving.ceiling,
                "violation_cap": moving.violation_cap,
                "count": moving.count,
            }
        header |= vectors_header(self._space, vectors, in_tables=True)
        contents: list[tuple[ControlSpace, Sequence[Array]]] = [(self._space, vectors)]
        for term in point.problem.terms:
            if (saved := term.saved()) is not None:
                header[term.name], own = saved
                if term.space is not None:
                    contents.append((term.space, own))
                    header[term.name] |= vectors_header(term.space, own, in_tables=True)
        comm = self._model.functional.comm
        with CollectiveErrors(comm, "the writing of a checkpoint"), placed(self._model.reference):
            is_first_member = 0 in self._space.comm.allgather(comm.rank)
            if is_first_member:  # In an ensemble, one member writes.
                atomic_file.write(self._files.target, "checkpoint", header, contents)

    def load(self, source: Path) -> tuple[TapedProblem, Array, Header]:
        """Return the problem with its terms as they were, the iterate, and all else."""
        header = atomic_file.read_header(source, self._model.functional.comm)
        if header["format"] == 1:
            header = _from_format_1(header)
        if bool(header["continuation"]) != bool(self._files.progress):
            raise foreign(source, "only one of the two is a continuation")
        if why := self._identity.other_shape(header["problem"]):
            raise foreign(source, why)
        problem = self._problem
        reference = self._model.reference
        try:
            with placed(reference), atomic_file.reading(source, self._space.comm) as file:
                vectors = load_vectors(file, self._space, header)
                for term in (term for term in problem.terms if term.name in header):
                    own = load_vectors(file, term.space, header[term.name]) if term.space else []
                    problem = problem.with_term(term.restored(header[term.name], own))
        except OtherMeshError:
            raise foreign(source, "its mesh is another one") from None
        self._first = first = header["marks"]["first"]
        last = header["marks"]["last"]
        if not self._identity.has_limits(header["problem"], vectors[0], last):
            raise foreign(source, "its bounds or constraints are others")
        x = np.clip(vectors[0], problem.admissible.lower, problem.admissible.upper)
        first_j = (first or last)["j"]
        self._was_changed = header.get("was_changed", False)
        if why := self._identity.other_signature(x, last, first_j):
            # If a callback has changed j, then the script may well make it as it was at the start.
            start = problem.constraints.start
            was_changed = first and (self._was_changed or first["numbers"] != last["numbers"])
            if not was_changed or self._identity.other_signature(start, first, first_j):
                raise foreign(source, why)
            header["metric"] = {}
        for memory in header["metric"].values():
            for key, value in memory.items():
                memory[key] = tuple(vectors[i] for i in value) if isinstance(value, list) else value
        if moving := header.get("asymptotes"):
            distances, last_step = (vectors[i] for i in moving.pop("vectors"))
            header["asymptotes"] = Asymptotes(distances, last_step, **moving)
        self.weights = {int(control): parts for control, parts in header["fits"].items()}
        return problem, x, header

    def _check_supported(self) -> None:
        spaces = [self._space, *(term.space for term in self._problem.terms if term.space)]
        found = [field.mesh for space in spaces for field in space.fields if not field.is_global]
        clouds = [mesh for mesh in found if not mesh.topological_dimension]
        meshes = [mesh for mesh in found if mesh.topological_dimension]
        if not self._model.functional.is_shared:
            raise ValueError(
                "Checkpoints need controls that all ensemble members share. Save the control "
                "from a callback instead."
            )
        has_unordered_cloud = any(mesh.input_ordering is None for mesh in clouds)
        if has_unordered_cloud or any(mesh.variable_layers for mesh in meshes):
            raise ValueError(
                "Checkpoints cannot hold a control on a mesh with variable layers, or on the "
                "input_ordering of a point cloud. Save the control from a callback instead."
            )
        if len(set(map(id, meshes))) > len({mesh.name for mesh in meshes}):
            raise ValueError("For checkpoints, give each control's mesh its own name=.")


def restored_state(header: Header, point: TapedPoint, metric: Stack, settings: Settings) -> State:
    """Return all that a run had reached at its saved iterate."""
    first = State.first(point.problem, settings, replace(metric, memories=header["metric"]), point)
    return replace(
        first,
        phase=restored_phase(point.problem, settings, header["phase"]),
        scaling=header["lambda"]["value"],
        progress=first.progress.restored(header["stopping"]),
        index=header["iterate"]["index"],
        step_length=header["iterate"]["alpha"],
        step_norm=header["iterate"]["step_norm"],
        asymptotes=first.asymptotes and header.get("asymptotes"),  # The metric may be another.
    )


def _from_format_1(header: Header) -> Header:
    """Format 1 has one flat state, no phase but the penalised one, and no marks but j."""
    old = header["state"]
    arrays = header["arrays"]
    count = header["vectors"]
    penalty = {"attempt": 0, "nu": arrays["weights"]}
    pairs = {"steps": list(range(1, count, 2)), "changes": list(range(2, count, 2))}
    return header | {
        "iterate": {
            "index": int(old["index"]),
            "j": old["value"] - old["penalty"],
            "alpha": old["step_length"],
            "step_norm": old["step_norm"],
        },
        "lambda": {"value": old["scaling"]},
        "phase": {"name": "penalised", **penalty} if arrays["weights"] else {"name": "feasible"},
        "stopping": {},
        "fits": {control: [fit] for control, fit in header["fits"].items()},
        "metric": {"LBFGS": pairs if count > 1 else {}, "Newton": {"shift": old["shift"]}},
        "marks": {"first": None, "last": {"j": old["value"] - old["penalty"]}},
    }


class Identity:
    """A problem is known by its shape, and by a signature at the start and at the iterate."""

    def __init__(self, problem: TapedProblem) -> None:
        self._problem = problem
        self._model = problem.model
        self._space = problem.model.space
        self._noise = SAME_VALUE + NOISE_FACTOR * problem.model.noise

    def describe(self) -> Header:
        layout = self._space.layout
        admissible = self._problem.admissible
        nonlinear = self._problem.constraints.nonlinear
        limits = [admissible.row_lower, admissible.row_upper]
        limits += [side for function in nonlinear for side in (function.lower, function.upper)]
        vectors = [admissible.lower, admissible.upper]
        counts = {}
        for term in self._problem.terms:
            counts[term.name], own = term.signature()
            vectors += own
        for bound in vectors:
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
            }
            | {name: count for name, count in counts.items() if count},
            "limits": np.concatenate(limits).tolist(),
            "scale": self._model.functional.scale,
        }

    def signature(self, point: TapedPoint) -> Header:
        """Return what j reads, and the values at the point, each with the size of its terms."""
        terms = self._space.layout.sum(np.abs(point.jacobian) @ np.abs(point.x))
        return fingerprint(self._model) | {
            "j": point.objective,
            "nonlinear": [
                _constraints_without_terms(point).tolist(),
                (np.abs(point.constraints) + terms).tolist(),
            ],
            "linear": self._moments(point.x).tolist(),
            "terms": {name: own.tolist() for name, own in self._term_moments(point).items()},
        }

    def other_shape(self, theirs: Header) -> str:
        """Say how the controls, the number of constraints or the scale differ, if they do."""
        ours = self.describe()
        for key in ("controls", "constraints", "scale"):
            if ours[key] != theirs.get(key, ours[key]):
                hint = ", where maximize counts as a negative one" if key == "scale" else ""
                return f"it has the {key} {theirs[key]}, not {ours[key]}{hint}"
        return ""

    def has_limits(self, theirs: Header, x: Array, marks: Header) -> bool:
        """Tell whether the bounds, the affine rows and all limits are those of the saved run."""
        admissible = self._problem.admissible
        layout = admissible.layout
        inside = np.clip(x, admissible.lower, admissible.upper)
        return (
            np.allclose(self.describe()["limits"], theirs["limits"], SAME_LIMIT, SAME_BOUND)
            and not layout.any(np.abs(inside - x) > SAME_BOUND * np.abs(x))
            and is_admissible(admissible, inside, SAME_LIMIT)
            and layout.max(np.abs(admissible.prolong(x) - x)) <= SAME_LIMIT * layout.max(np.abs(x))
            and ("linear" not in marks or self._agree(self._moments(x)[0], *marks["linear"]))
        )

    def other_signature(self, x: Array, signature: Header, first_j: float) -> str:
        """Say what differs at x. A noisy j proves little, so all that it reads must agree too."""
        point = self._problem.at(x)
        j = signature["j"]
        # A misfit that has fallen to 0 keeps the error of its state, which goes with its root.
        floor = self._noise * math.sqrt(abs(first_j) * (abs(j) + self._noise**2 * abs(first_j)))
        is_same = math.isclose(point.objective, j, rel_tol=self._noise, abs_tol=floor)
        if not is_same or "numbers" in signature and not self._reads(signature):
            return "j has other constants, data or values"
        constraints = _constraints_without_terms(point)
        if "nonlinear" in signature and not self._agree(constraints, *signature["nonlinear"]):
            return "its nonlinear constraints have other values"
        ours = self._term_moments(point) if "terms" in signature else {}
        for name, (values, _) in ours.items():
            theirs, sizes = signature["terms"].get(name, ([], []))
            if len(values) != len(theirs) or not self._agree(values, theirs, sizes):
                return f"its {name} term is another"
        return ""

    def _term_moments(self, point: TapedPoint) -> dict[str, Array]:
        pairs = zip(self._problem.terms, point.terms, strict=True)
        return {term.name: local.moments(self._problem.random_vector) for term, local in pairs}

    def _reads(self, theirs: Fingerprint) -> bool:
        ours = fingerprint(self._model)
        tolerances = {"numbers": SAME_VALUE, "data": min(self._noise, SAME_DATA)}
        return all(_same(ours[key], theirs[key], tolerances[key]) for key in tolerances)

    def _moments(self, x: Array) -> Array:
        """Return sums over the bounds and the affine rows, and the sizes of their terms."""
        admissible = self._problem.admissible
        bounds = np.nan_to_num([admissible.lower, admissible.upper], posinf=0.0, neginf=0.0)
        rows = np.vstack([bounds, admissible.rows])
        terms = [rows, rows * x, rows * rows]
        sums = [[f(term).sum(axis=1) for term in terms] for f in (np.positive, np.abs)]
        return self._space.layout.sum(sums).reshape(2, -1)

    def _agree(self, ours: Array, theirs: list[float], sizes: list[float]) -> bool:
        allowed = (SAME_CONSTRAINT + self._noise) * np.array(sizes) + SAME_BOUND**2
        return bool(np.all(np.abs(ours - theirs) <= allowed))


def _constraints_without_terms(point: TapedPoint) -> Array:
    """Return the constraints' values, but 0 for those that change with a term, which knows them."""
    return point.constraints * [f.term is None for f in point.problem.nonlinear for _ in f.lower]


def _family(field: Field) -> str:
    element = field.space.ufl_element()
    return f"{element.family()} {element.degree()}"


def _same(ours: dict[str, list[float]], theirs: dict[str, list[float]], tolerance: float) -> bool:
    """Compare place by place. In a model that is written another way, only as a whole."""
    if ours.keys() == theirs.keys():
        pairs = [(ours[place], theirs[place]) for place in ours]
    else:
        pairs = [(list(set(chain(*ours.values()))), list(set(chain(*theirs.values()))))]
    return all(_covers(a, b, tolerance) and _covers(b, a, tolerance) for a, b in pairs)


def _covers(known: list[float], wanted: list[float], tolerance: float) -> bool:
    return all(np.isclose(known, number, tolerance, 0.0, equal_nan=True).any() for number in wanted)
