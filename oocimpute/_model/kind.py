"""What a kind of model must provide. Runs, saving, lists and evaluation know nothing more of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from oocimpute._base.errors import ConflictError, Either, SettingError
from oocimpute._base.threads import cached_property
from oocimpute._disk import Draft, Group
from oocimpute._model.lists import Observed, TopColumns, top_of_tiles
from oocimpute._model.metrics import NDCG, Metric
from oocimpute._model.predictor import Predictor, spans
from oocimpute._solution import Report
from oocimpute._store import Axes, StoredMatrix

# The modules of our own kinds. A name that is read from a folder only ever picks among the
# classes that are already defined, so opening a model imports nothing on the folder's word.
_OWN_KINDS = "oocimpute._ratings.kind", "oocimpute._ranking.kind", "oocimpute._ranking.svd.kind"
_KINDS: dict[str, type["Kind[Any]"]] = {}
_PAIRS_A_TILE = 64


class Learned(Protocol):
    """What a fit found: a frozen dataclass of plain numbers, with no ids.

    A kind with no low-rank part has `lam` 0 and an empty `d`.
    """

    @property
    def lam(self) -> float: ...

    @property
    def d(self) -> np.ndarray: ...

    @property
    def report(self) -> Report: ...


_Solution = TypeVar("_Solution", bound=Learned)


class Kind(ABC, Generic[_Solution]):
    """Scores cells from a solution, and stores that solution.

    Rows and columns are the user's, given by their numbers in `axes`; -1 is an unknown id.
    A subclass needs `name`, `solution_type` and the three abstract methods. The rest have
    defaults, which it overrides to do more, or to be quicker.
    """

    name: ClassVar[str]  # in checkpoints and saved models
    solution_type: ClassVar[type]
    # Shown in messages. A model can be the warm start of any kind with the same noun.
    noun: ClassVar[str] = "a model of another kind"
    made_by: ClassVar[Either] = Either("the function that made it", "the method that made it")
    metric: ClassVar[Metric] = NDCG
    predicts_values: ClassVar[bool] = False  # If not, its scores only order a row's columns.
    setting: ClassVar[str] = "lam"  # the setting that matches a refit to its validated model
    headline: ClassVar[tuple[str, ...]] = ("validation_ndcg",)  # its figures on one line
    advice_on_lists: ClassVar[str] = ""
    holds_history: ClassVar[bool] = False  # If so, `history` serves lists in place of the store.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            _KINDS[cls.name] = cls

    def __init__(self, solution: _Solution, axes: Axes) -> None:
        self.solution, self.axes = solution, axes

    # Storage

    @classmethod
    @abstractmethod
    def write(cls, draft: Draft, solution: _Solution) -> None:
        """Write its arrays. `lam`, `d`, `report` and `attributes` are written for it."""

    @classmethod
    @abstractmethod
    def read(cls, group: Group, lam: float, d: np.ndarray, report: Report) -> _Solution: ...

    @classmethod
    def attributes(cls, solution: _Solution) -> dict[str, Any]:
        """Its small facts, as JSON."""
        return {}

    @classmethod
    def figures(cls, attributes: dict[str, Any], report: Report) -> dict[str, Any]:
        """What it adds to its line of a run's summary."""
        return {cls.metric.field: getattr(report, cls.metric.field)}

    def in_memory(self) -> _Solution:
        """The solution with nothing left on disk, for a pickle."""
        return self.solution

    # Scores

    @abstractmethod
    def tile(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The score of each of these rows for each of these columns."""

    def at_pairs(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The scores of the cells (rows[k], cols[k]), in float64."""
        scores = np.empty(len(rows))
        for span in spans(len(rows), 1, _PAIRS_A_TILE):
            scores[span] = self.tile(rows[span], cols[span]).diagonal()
        return scores

    def errors(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of its predictions, in the units that validation compares them in."""
        return self.at_pairs(rows, cols) - values

    def top(
        self, rows: np.ndarray, n: int, observed: Observed | None, allowed: np.ndarray
    ) -> Iterator[TopColumns]:
        """Each row's n best of the `allowed` columns, which ascend, without its `observed` ones."""
        return top_of_tiles(self.tile, rows, n, observed, allowed)

    def candidates(self, n: int) -> np.ndarray:
        """The ascending numbers of the columns that could be in a list of n."""
        return np.arange(self.axes.shape[1])

    def fold_in(self, cols: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Every column's score for a new row that has these values at distinct, known columns."""
        raise SettingError(f"this is {self.noun}, which cannot fold in a new row")

    def fold_in_weighted(
        self, cols: np.ndarray, values: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        raise SettingError(
            f"this is {self.noun}, whose entries have no weights", "leave out $weight"
        )

    def for_items(self, cols: np.ndarray) -> np.ndarray:
        """Every column's score for a new row that has picked these, oldest first."""
        cols = np.unique(cols)
        return self.fold_in(cols, np.ones(len(cols)))

    def like(self, col: int) -> np.ndarray:
        """How like this one every column is."""
        raise SettingError(f"this is {self.noun}, which cannot tell similar columns")

    def contributions(self, row: int, col: int) -> tuple[np.ndarray, np.ndarray]:
        """The row's own columns, and what each adds to its score for `col`."""
        raise SettingError(
            "this model does not score from a row's history, so it cannot explain a score",
            "make one that does with $method",
            method=Either("fit_ranking()", "--method ranking"),
        )

    def history(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """If it `holds_history`: the indptr, columns and amounts of these rows' entries."""
        raise NotImplementedError

    def unshrunk(self, store: "StoreOf") -> _Solution:
        raise SettingError(f"{self.noun} has no ratings to refit, so it cannot be unshrunk")

    # Facts

    @cached_property
    def factors(self) -> Predictor:
        """Its low-rank part, with the mean and the offsets."""
        return Predictor.of_offsets(self.axes.shape, np.zeros(self.axes.shape[1]))

    @property
    def dtype(self) -> np.dtype[Any]:
        """The precision that its scores are worth."""
        return self.factors.cols.factor.dtype

    @property
    def takes_counts(self) -> bool:
        """Whether any value above 0 shows interest, and not only one from the mean up."""
        return False

    @property
    def expects_repeats(self) -> bool:
        """Whether it was fitted to predict the columns that a row already has, too."""
        return False

    @classmethod
    def feature_tables(cls, attributes: dict[str, Any]) -> list[str]:
        """The keywords of the tables of features that it learned from."""
        return []


class StoreOf(Protocol):
    def __call__(self, need: str) -> StoredMatrix:
        """The training entries. `need` says what for, in the error if they are gone."""


def kind_named(name: str) -> type[Kind[Any]]:
    if name not in _known():
        raise ConflictError(
            f"this model is of the kind {name!r:.60}, which is not known here",
            "upgrade oocimpute, or first import the code that defines that kind",
        )
    return _KINDS[name]


def kind_for(solution: Learned) -> type[Kind[Any]]:
    return {kind.solution_type: kind for kind in _known().values()}[type(solution)]


@cache
def _known() -> dict[str, type[Kind[Any]]]:
    for module in _OWN_KINDS:
        import_module(module)
    return _KINDS
