"""The keys of a checkpoint's header, and the way from each older format to the present one."""

from typing import Any, TypeAlias

from .records import Numbers, Record

FORMAT_VERSION = 2
Header: TypeAlias = dict[str, Any]

# The key in the file, and the attribute of a `Record`.
RECORD_KEYS = {
    "index": "index",
    "objective": "objective",
    "stationarity": "stationarity",
    "step_norm": "step_norm",
    "step_length": "step_length",
    "scaling": "scaling",
    "free_nodes": "free_nodes",
    "subproblem_steps": "subproblem_steps",
    "objective_evaluations": "objective_evaluations",
    "seconds": "seconds",
    "violations": "violations",
    "multipliers": "multipliers",
    "stage": "stage",
    "tracked": "tracked",
}


def record_row(record: Record) -> Header:
    return {key: getattr(record, name) for key, name in RECORD_KEYS.items()}


def read_record(row: Header) -> Record:
    row = row | {key: tuple(row[key]) for key in ("violations", "multipliers")}
    row["tracked"] = Numbers(row.get("tracked", {}))
    return Record(**{name: row[key] for key, name in RECORD_KEYS.items()})


def from_format_1(header: Header) -> Header:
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
        "lambda": {"value": old["scaling"], "trusted": old["trusted_scaling"]},
        "phase": {"name": "penalised", **penalty} if arrays["weights"] else {"name": "feasible"},
        "stopping": {},
        "fits": {control: [fit] for control, fit in header["fits"].items()},
        "metric": {"LBFGS": pairs if count > 1 else {}, "Newton": {"shift": old["shift"]}},
        "marks": {"first": None, "last": {"j": old["value"] - old["penalty"]}},
    }
