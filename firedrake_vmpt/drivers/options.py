"""Reads and checks the options."""

import difflib
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeAlias

from pyadjoint.optimization.constraints import Constraint

from ..io.history import Record
from ..linalg.layout import EPSILON
from ..method.settings import Settings
from ..problem.term import CompositeFunctional, Feature
from ..tape.snapshot import Track, is_trackable

Given: TypeAlias = Mapping[str, object] | None
# A test of a value, the test in words, and the conversion.
Rule: TypeAlias = tuple[Callable[[Any], bool], str, Callable[[Any], object]]


@dataclass(frozen=True)
class Options:
    """The options of a run, apart from the method's constants in ``settings``."""

    settings: Settings
    maxiter: float = 1000
    maxfun: float = math.inf
    max_time: float = math.inf
    maxcor: int | None = None
    disp: bool = True
    error_on_nonconvergence: bool = True
    cache: bool = True
    self_check: bool = True
    apply_riesz: bool = False
    subproblem: str = "pdas"
    solver_parameters: Mapping[str, object] = field(default_factory=dict)
    options_prefix: str | None = None
    checkpoint: Path | None = None
    checkpoint_every: int = 10
    resume: bool | Path = False


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _count(least: int) -> Rule:
    return (
        lambda n: _is_number(n) and n >= least and (n == math.inf or n % 1 == 0),
        f"a whole number ≥ {least}",
        lambda value: int(min(value, 2**62)),
    )


def _one_of(*words: str) -> Rule:
    return (lambda value: value in words, " or ".join(map(repr, words)), str)


_TOLERANCE = (lambda value: _is_number(value) and value >= 0, "a number ≥ 0", float)
_POSITIVE = (lambda value: _is_number(value) and 0 < value < math.inf, "a number > 0", float)
_FRACTION = (lambda value: _is_number(value) and 0 < value < 1, "between 0 and 1", float)
_SWITCH = (lambda value: value in (True, False), "True or False", bool)
_PATH = (
    lambda value: isinstance(value, str | os.PathLike) and value != "",
    "a file's path",
    lambda value: Path(value).expanduser(),
)
# L-BFGS-B needs these only for a j without a derivative, so under pyadjoint it ignores them too.
UNUSED_KEYS = ("eps", "epsilon", "approx_grad", "finite_diff_rel_step", "workers")
# L-BFGS-B's older names. If both are given, the newer one counts.
SYNONYMS = {"pgtol": "gtol", "factr": "ftol", "m": "maxcor", "iprint": "disp"}

RULES: dict[str, Rule] = {
    **dict.fromkeys(UNUSED_KEYS, (lambda value: True, "anything", lambda value: value)),
    **dict.fromkeys(("tol", "gtol", "pgtol", "rtol", "ftol", "max_time"), _TOLERANCE),
    "factr": (_TOLERANCE[0], _TOLERANCE[1], lambda value: value * EPSILON),
    **dict.fromkeys(("lambda_initial", "lambda_min", "lambda_max"), _POSITIVE),
    **dict.fromkeys(
        ("armijo_sigma", "armijo_beta", "constraint_rtol", "pointwise_rtol", "subproblem_rtol"),
        _FRACTION,
    ),
    **dict.fromkeys(("maxfun", "maxcor", "m", "maxls", "checkpoint_every"), _count(1)),
    **dict.fromkeys(("error_on_nonconvergence", "cache", "self_check", "apply_riesz"), _SWITCH),
    "maxiter": _count(0),
    "lambda_factor": (lambda value: _is_number(value) and 0 < value <= 1, "in (0, 1]", float),
    "disp": (
        lambda value: value in (True, False) or _is_number(value),
        "True or False",
        lambda value: value > 0,
    ),
    "iprint": (_is_number, "a number", lambda value: value >= 0),
    "line_search": _one_of("armijo", "exact"),
    "subproblem": _one_of("pdas", "tao"),
    "solver_parameters": (lambda value: isinstance(value, Mapping), "a dictionary", dict),
    "options_prefix": (lambda value: isinstance(value, str), "a string", str),
    "checkpoint": _PATH,
    "resume": (
        lambda value: _SWITCH[0](value) or _PATH[0](value),
        "True, False or a file's path",
        lambda value: _PATH[2](value) if _PATH[0](value) else bool(value),
    ),
}


def unknown_key(key: object, known: Iterable[str], kind: str) -> str:
    nearest = difflib.get_close_matches(str(key).lower(), list(known), n=1, cutoff=0.4)
    hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {', '.join(known)}."
    return f"VMPT has no {kind} {key!r}. {hint}"


def read_options(*layers: Given) -> Options:
    """Check the options. Later layers override earlier ones, and None stands for the default."""
    values: dict[str, Any] = {}
    for layer in layers:
        values |= _checked(layer)
    values = {key: value for key, value in values.items() if value is not None}
    constants = {f.name: values.pop(f.name) for f in fields(Settings) if f.name in values}
    settings = Settings(**constants)
    order = [settings.lambda_min, settings.lambda_initial, settings.lambda_max]
    if (scalings := [value for value in order if value is not None]) != sorted(scalings):
        raise ValueError("The options must satisfy lambda_min ≤ lambda_initial ≤ lambda_max.")
    if values.get("resume") is True and "checkpoint" not in values:
        raise ValueError("resume=True needs the option checkpoint. Give it the file's path.")
    return Options(settings, **values)


def read_track(track: Track | None) -> Track:
    """Check the names and the kinds of the numbers to track."""
    if track is not None and not isinstance(track, Mapping):
        raise TypeError('track must be a dictionary, as in track={"misfit": misfit}.')
    for name, number in (track or {}).items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise ValueError(f"A name in track is {name!r}, and must be a line of text.")
        if name in (column.name for column in fields(Record)):
            raise ValueError(
                f"The history has a column {name!r} already. Track it by another name."
            )
        if not is_trackable(number):
            raise TypeError(
                f"The tracked {name!r} is a {type(number).__name__}. Give a number that assemble "
                "returned with annotation on, such as rf.functional, or a scalar in the Real space."
            )
    return dict(track or {})


def read_nonsmooth(given: object) -> list[Feature]:
    if given is None:
        return []
    features = []
    for item in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(item, Feature) or isinstance(item, Constraint | CompositeFunctional):
            raise TypeError(f"nonsmooth takes L1(weight) or a list of these, not {given!r}.")
        features.append(item)
    return features


def _checked(given: Given) -> dict[str, object]:
    """Convert one layer's values, and give L-BFGS-B's keys the names that they have here."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"The options must be a dictionary, not a {type(given).__name__}.")
    values = {}
    for key, value in (given or {}).items():
        if key not in RULES:
            raise ValueError(unknown_key(key, RULES, "option"))
        is_valid, expected, convert = RULES[key]
        if value is not None and not is_valid(value):
            raise ValueError(f"The option {key} is {value!r}, and must be {expected}.")
        if key not in UNUSED_KEYS:
            values[key] = None if value is None else convert(value)
    for old, new in SYNONYMS.items():
        value = values.pop(old, None)
        if value is not None and values.get(new) is None:
            values[new] = value
    if (gtol := values.pop("gtol", None)) is not None:  # As in SciPy, it overrides tol.
        values["tol"] = gtol
    return values
