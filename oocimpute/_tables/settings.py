"""The keywords of `impute`, `complete` and `SoftImputer`, and which model they ask for."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from oocimpute._base.budget import parse_memory
from oocimpute._base.errors import SettingError
from oocimpute._job.options import number, whole
from oocimpute._ratings.api import fit
from oocimpute._run import Run

_OF_THE_STORE = {"format", "duplicates", "compress"}
_OF_ANY_MODEL = {"threads", "memory", "scheduler", "seed"}
_OF_PRECISION = {"tol", "max_passes"}  # They apply to the low-rank model, but do not ask for it.
_NOT_FOR_TABLES = {"data", "path", "overwrite", "progress", "reading"}


@dataclass(frozen=True)
class Settings:
    solve: Callable[..., Run] | None  # a fit that the user named in place of our choice
    of_store: dict[str, Any]
    of_low_rank: dict[str, Any]
    threads: int | None
    memory: int | None
    scheduler: Any
    seed: int
    held_bytes: int = 0  # of the budget, by the caller, for as long as the fit runs
    ordered: bool = False
    period: int | None = None
    may_draw: bool = False  # Then the filler keeps a sample of the rows.
    must_draw: bool = False  # Then a table that is too wide for draws is refused.

    @classmethod
    def of(cls, solve: Callable[..., Run] | None = None, **keywords: Any) -> "Settings":
        given = {name: value for name, value in keywords.items() if value is not None}
        ordered, period = given.pop("ordered", False), whole("period", given.pop("period", None), 2)
        known = inspect.signature(solve or fit).parameters.keys() - _NOT_FOR_TABLES
        if unknown := given.keys() - known - _OF_THE_STORE:
            raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
        if "tol" in given:  # These are checked even if the low-rank model is never fitted.
            number("tol", given["tol"], "between 0 and 1", lambda tol: 0 < tol < 1)
        whole("max_passes", given.get("max_passes"), least=1)
        settings = cls(
            solve,
            {name: given[name] for name in given.keys() & _OF_THE_STORE},
            {name: given[name] for name in given.keys() - _OF_THE_STORE - _OF_ANY_MODEL},
            whole("threads", given.get("threads"), least=1),
            parse_memory(given.get("memory")),
            given.get("scheduler"),
            whole("seed", given.get("seed"), least=0) or 0,
            ordered=bool(ordered or period),
            period=period,
        )
        if not isinstance(ordered, bool | np.bool_):
            raise SettingError(f"ordered must be True or False, not {ordered!r}")
        if settings.ordered and settings.asks_for_low_rank:
            raise SettingError(
                "the low-rank model, which these settings ask for, takes no notice of time",
                "leave them out, or leave out $ordered and $period",
            )
        return settings

    @property
    def asks_for_low_rank(self) -> bool:
        return bool(self.solve or self.of_low_rank.keys() - _OF_PRECISION)

    @property
    def chooses_scale(self) -> bool:
        """A given λ is in the units of standardised columns, unless `scale` says otherwise."""
        return self.solve is None and not self.of_low_rank.keys() & {"scale", "lams", "warm_start"}

    @property
    def keeps_range(self) -> bool:
        """A model that the user has pinned down gives its own predictions, as they are."""
        given = self.of_low_rank
        return self.solve is None and "lams" not in given and given.get("clip", True)

    @property
    def running(self) -> dict[str, Any]:
        """The keywords that any fit takes."""
        spare = self.memory and self.memory - self.held_bytes
        return {name: getattr(self, name) for name in _OF_ANY_MODEL} | {"memory": spare}
