"""The keywords of a fit, checked before any data is read."""

import inspect
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from oocimpute._base.budget import parse_memory, usable_cores
from oocimpute._base.errors import SettingError
from oocimpute._ingest import ingest
from oocimpute._job.features import KEYWORDS
from oocimpute._job.warm import warn_of_lost_features
from oocimpute._model import Fitted, Model
from oocimpute._run import Run
from oocimpute._run.opening import open_model

DEFAULT_MAX_PASSES = 10_000


@dataclass
class Options:
    """What every fit takes. Each None stands for a default."""

    path: Any = None
    max_rank: int | None = None
    tol: float = 1e-4
    max_passes: int | None = None
    validation: Any = None
    warm_start: Any = None
    threads: int | None = None
    memory: Any = None
    scheduler: Any = None
    seed: int | None = None
    progress: bool | None = None
    overwrite: bool | None = None
    values: str | None = None  # what they mean, for ranking
    reading: dict[str, Any] = field(default_factory=dict)
    features: dict[str, Any] = field(default_factory=dict)  # the tables given, by keyword
    keywords: frozenset[str] = frozenset()  # all that this fit takes, besides those for reading

    @classmethod
    def of(cls, arguments: dict[str, Any], tol: float) -> "Options":
        """Pick them from a fit's arguments; `tol` is that fit's default."""
        tables = {name: arguments[name] for name in KEYWORDS if arguments.get(name) is not None}
        arguments = arguments | {"features": tables, "keywords": frozenset(arguments) - {"reading"}}
        picked: dict[str, Any] = {one.name: arguments.get(one.name) for one in fields(cls)}
        if picked["tol"] is None:
            picked["tol"] = tol
        options = cls(**picked)
        if options.warm_start:
            left_out = [name for name in KEYWORDS if name in arguments and name not in tables]
            warn_of_lost_features(options.warm_start, left_out)
        return options

    @property
    def earlier_values(self) -> str | None:
        """What the warm start's values meant."""
        return self.warm_start and (self.warm_start.axes.reading or {}).get("values")

    def __post_init__(self) -> None:
        self.max_rank = whole("max_rank", self.max_rank, least=1)
        self.max_passes = whole("max_passes", self.max_passes, least=1)
        self.threads = whole("threads", self.threads, least=1) or usable_cores()
        self.seed = whole("seed", self.seed, least=0) or 0
        self.tol = number("tol", self.tol, "between 0 and 1", lambda tol: 0 < tol < 1)
        self.memory = parse_memory(self.memory)
        if isinstance(self.validation, Real) and self.validation is not True:
            allowed = "entries, or a fraction from 0 to below 1"
            fraction = float(self.validation)
            self.validation = number("validation", fraction, allowed, lambda part: 0 <= part < 1)
        elif self.validation is True:
            raise SettingError("validation must be entries, or a fraction such as 0.1, not True")
        if self.warm_start is not None:
            self.warm_start = _as_model(self.warm_start)
        known = inspect.signature(ingest).parameters.keys() - {"source", "path"}
        for name in sorted(self.reading.keys() - known):
            # The table of one side is no misspelling of the other's.
            offered = {*self.keywords, *known} - {*(KEYWORDS if name in KEYWORDS else ())}
            similar = get_close_matches(name, sorted(offered), 1)
            hint = f"; did you mean {similar[0]!r}?" if similar else ""
            raise TypeError(f"got an unexpected keyword argument {name!r}{hint}")
        self.reading = {name: value for name, value in self.reading.items() if value is not None}


def whole(name: str, value: Any, least: int) -> int | None:
    if value is None:
        return None
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
        raise SettingError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def number(name: str, value: Any, allowed: str, is_allowed: Callable[[float], bool]) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not is_allowed(float(value)):
        raise SettingError(f"{name} must be {allowed}, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    return number(name, value, "a finite number above 0", lambda value: 0 < value < math.inf)


def descending_lams(lams: Any) -> list[float] | None:
    if lams is None:
        return None
    lams = _listed("lams", lams)
    if any(isinstance(lam, Real) and lam == 0 for lam in lams):
        raise SettingError(
            "each of lams must be above 0; for a low rank with no penalty, use "
            "hard_impute(ranks=...) (--method hard --ranks R)"
        )
    return sorted({positive("each of lams", lam) for lam in lams}, reverse=True)


def ascending_ranks(ranks: Any) -> list[int] | None:
    if ranks is None:
        return None
    return sorted({whole("each of ranks", rank, least=1) or 0 for rank in _listed("ranks", ranks)})


def refuse_both(**given: Any) -> None:
    if all(value is not None for value in given.values()):
        raise SettingError(f"give {' or '.join(given)}, not both")


def _listed(name: str, values: Any) -> list[Any]:
    if isinstance(values, np.ndarray):
        values = values.tolist()
    is_single = isinstance(values, str) or not hasattr(values, "__iter__")
    if not (listed := [values] if is_single else list(values)):
        raise SettingError(f"{name} is empty; give at least one value, or leave it out")
    return listed


def _as_model(start: Any) -> Fitted:
    if isinstance(start, str | os.PathLike):
        start = open_model(start)
    if isinstance(start, Run):
        start = start.best
    if not isinstance(start, Model):
        raise SettingError(
            f"warm_start must be a model, a run or the path of one, not {start!r:.60}"
        )
    return start.__wrapped__
