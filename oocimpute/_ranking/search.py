"""Fitting a ranking model: signals and weights for each α, then the best on all entries."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from oocimpute._base.budget import release_freed_memory
from oocimpute._base.errors import warn
from oocimpute._base.progress import say, task
from oocimpute._base.threads import cached_property
from oocimpute._job import Job
from oocimpute._model.judging.timeline import Timeline
from oocimpute._model.metrics import NDCG
from oocimpute._ranking import weighing
from oocimpute._ranking.attributes import attributes_of, items_of
from oocimpute._ranking.blend import Blend
from oocimpute._ranking.decomposition import Decomposition, Thresholded
from oocimpute._ranking.gram import ScaledHistory, passes_over
from oocimpute._ranking.history import History
from oocimpute._ranking.interest import Interest
from oocimpute._ranking.kind import RankingSolution
from oocimpute._ranking.memory import NEIGHBOURS_PER_FOLLOWER
from oocimpute._ranking.neighbours import Pairing, indirect, strongest_pairs
from oocimpute._ranking.signals import POPULAR_HALF_LIVES, SCALED_BACK, Clock, Signals, Weights
from oocimpute._ranking.splitting import Questions, Splitter
from oocimpute._ranking.turning import kept, rows_of
from oocimpute._run import BEST
from oocimpute._solution import Report
from oocimpute._solve import Limits
from oocimpute._store import StoredMatrix

_ALPHAS = 0.5, 0.8  # The first suits most data. Very long tails may do better with the second.
_SPARSE = 0.002  # Data with a smaller share of its cells seen is taken to have a long tail.
LARGE = 10_000_000  # entries, past which only one α is tried
SCOUTING_TOL = 1e-2  # for the models that only serve to choose α and the weights
_FLOAT32_TOL = 1e-5  # A smaller gap needs float64.
_ROWS, _ROWS_WITH_TIMES = 4000, 8000  # Validation asks so many. Times bring more weights to fit.
_MOST_SCORES = 5e8  # those rows times the items; a larger catalogue gets fewer rows
_LEAST_TO_STEADY, _MOST_TO_RESPLIT = 1000, 500_000  # entries
_SPLITS = 4  # that the weights of a small log are a mean over
_NEAR_TIE = 1.0  # Over the root of the rows asked, it is the share of NDCG that chance may move.
UNTESTED = (
    "no row has both a training entry and a relevant validation entry, so the model gets the "
    "usual settings, untested"
)


class Choice(NamedTuple):
    """What validation chose, and a refit or a warm start keeps."""

    alpha: float
    weights: Weights | None = None  # None for the usual ones
    report: Report | None = None

    @property
    def ndcg(self) -> float:
        return (self.report and self.report.validation_ndcg) or 0.0

    @classmethod
    def of(cls, solution: RankingSolution) -> "Choice":
        return cls(solution.signals.alpha, solution.weights, solution.report)


@dataclass
class Search:
    job: Job
    interest: Interest
    repeats: bool
    limits: Limits
    is_strict: bool  # whether `tol` was given, and so binds the candidates too
    neighbours: int  # the most that an item keeps
    tasks: int  # that may run at once

    def best(self, alpha: float | None, earlier: Choice | None) -> RankingSolution:
        """The run gets a model for each α that is tried, and the best refitted on all entries."""
        checkpoints = self.job.checkpoints
        alphas = _worth_trying(self.job.store) if alpha is None else [alpha]
        if self.job.validation and (self.job.writer.model_keys() or self._can_judge()):
            tried = {
                one: Choice.of(checkpoints.kept(key_of(one), partial(self._candidate, one)))
                for one in alphas
            }
            if best := NDCG.best(tried.values()):
                usual = tried[alphas[0]]
                return checkpoints.kept(BEST, lambda: self._refitted(self._steadied(best, usual)))
        chosen = earlier or Choice(alphas[0])
        return checkpoints.kept(key_of(chosen.alpha), partial(self._refitted, chosen))

    def _can_judge(self) -> bool:
        if self._split[1] is None:
            warn(UNTESTED)
        return self._split[1] is not None

    def _candidate(self, alpha: float) -> RankingSolution:
        """Signals from the training entries, weighed and judged on the hidden ones."""
        (training, questions, cut), began = self._split, time.monotonic()
        limits = self.limits if self.is_strict else replace(self.limits, tol=SCOUTING_TOL)
        solution = self._solution(training, Choice(alpha), limits, cut)
        if questions is None:
            return solution
        with task("Weighing the signals"):
            weights = weighing.fitted_weights(solution.signals, questions)
            ndcg = weighing.ndcg(Blend(solution.signals, weights, solution.newcomer), questions)
        report = replace(solution.report, validation_ndcg=ndcg, seconds=time.monotonic() - began)
        return replace(solution, weights=weights, report=report)

    def _steadied(self, chosen: Choice, usual: Choice) -> Choice:
        """Chance sways a choice that is made on a random split. So a near tie goes to the usual α;
        and where few rows were asked, the weights are a mean over several splits."""
        store, questions = self.job.store, self._split[1]
        is_random = self.job.validation.holdout and not store.blocks.has_times
        if not (is_random and questions and store.nnz >= _LEAST_TO_STEADY):
            return chosen
        asked = questions.answers.height
        if chosen.ndcg <= usual.ndcg * (1 + _NEAR_TIE / asked**0.5):
            chosen = usual
        if store.nnz > _MOST_TO_RESPLIT or asked >= _ROWS / 2:
            return chosen
        found, limits = [chosen.weights or {}], replace(self.limits, tol=SCOUTING_TOL)
        for turn in range(1, _SPLITS):
            training, questions, cut = self._splitter.split(self._history, _ROWS, turn)
            if questions:
                signals = self._solution(training, chosen, limits, cut).signals
                found.append(weighing.fitted_weights(signals, questions))
        means = {name: sum(one.get(name, 0) for one in found) / len(found) for name in found[0]}
        return chosen._replace(weights=means)

    def _refitted(self, chosen: Choice) -> RankingSolution:
        """The user's own validation entries are never trained on."""
        history = self._split[0] if self.job.validation.given else self._history
        return self._solution(history, chosen, self.limits, np.inf)

    def _solution(
        self, history: History, chosen: Choice, limits: Limits, cut: float
    ) -> RankingSolution:
        """The signals of this history, which knows nothing after the time `cut`."""
        alpha, began = chosen.alpha, time.monotonic()
        timeline = self._timeline
        clock = (
            Clock(timeline.start, min(cut, timeline.end), timeline.horizon) if timeline else None
        )
        counts, popularity = _popularity(history, clock, self.interest)
        scales = counts.clip(1).astype(np.float32)
        with task(f"alpha {alpha:g}: low rank") as shown:
            found = self._low_rank(history, counts, alpha, limits, shown.note)
        v = np.ascontiguousarray(found.v, np.float32)
        v *= scales[:, None] ** (SCALED_BACK * alpha)
        release_freed_memory()
        # Over SᵀS's largest eigenvalue, so that its weight still holds when there are more entries.
        own = scales ** (-alpha / 2) / np.float32(found.sizes.max(initial=found.lam) ** 2)
        pairings = {"neighbours": Pairing(0, alpha, own, scales ** (-0.3 * alpha))}
        if has_times := self.job.store.blocks.has_times:
            for name, direction in ("follows", 1), ("precedes", -1):
                pairings[name] = Pairing(direction, 0.0, scales**-0.5, scales**-0.25)
        tables, passes = {}, passes_over(history, self.job, self.tasks)
        followers = max(self.neighbours // NEIGHBOURS_PER_FOLLOWER, 1)
        for name, pairing in pairings.items():
            with task(f"alpha {alpha:g}: {name}"):
                most = followers if pairing.direction else self.neighbours
                tables[name] = strongest_pairs(history, counts, pairing, most, passes)
        release_freed_memory()
        tables["indirect"] = indirect(tables["neighbours"])
        attributes = attributes_of(self.job, self._items)
        signals = Signals(
            self.interest,
            alpha,
            counts,
            v,
            tables,
            attributes,
            popularity,
            has_times,
            clock,
            self.repeats,
        )
        weights = signals.usual_weights() if chosen.weights is None else chosen.weights
        report = replace(found.report, seconds=time.monotonic() - began)
        learned = self._items, signals, weights, signals.newcomer_weights(), history
        return RankingSolution(found.lam, found.sizes, report, *learned)

    def _low_rank(
        self,
        history: History,
        counts: np.ndarray,
        alpha: float,
        limits: Limits,
        note: Callable[[str], None],
    ) -> Thresholded:
        passes, numbers = passes_over(history, self.job, self.tasks), count(1)
        passes.before_each = lambda: note(f"pass {next(numbers)}")
        # Rounding can also stop a matrix of very low rank short of a usual `tol`.
        for dtype in ("float32", "float64") if limits.tol >= _FLOAT32_TOL else ("float64",):
            matrix = ScaledHistory(passes, counts, alpha, dtype)
            found = Decomposition(matrix, self.job.options.seed or 0).at_rank(limits)
            if found.report.converged or passes.count >= limits.max_passes:
                break
        return found

    @cached_property
    def _items(self) -> np.ndarray:
        return items_of(self.job)

    @cached_property
    def _timeline(self) -> Timeline | None:
        timeline = Timeline.of(self.job.store)
        if self.job.store.blocks.has_times and not timeline:
            say("The rows all start at one time, so the times are taken as each row's own order")
        return timeline

    @cached_property
    def _history(self) -> History:
        item_of = self._items.searchsorted(self.job.store.axes.col_index).astype(np.int32)
        with task("Ordering each row's entries"):
            return kept(self.job, rows_of(self.job.store, item_of, self.interest), len(self._items))

    @cached_property
    def _split(self) -> tuple[History, Questions | None, float]:
        rows = _ROWS_WITH_TIMES if self.job.store.blocks.has_times else _ROWS
        rows = min(rows, max(int(_MOST_SCORES / len(self._items)), 500))
        return self._splitter.split(self._history, rows)

    @property
    def _splitter(self) -> Splitter:
        return Splitter(self.job, self.interest, self._timeline, self.repeats, self._items)


def _worth_trying(store: StoredMatrix) -> list[float]:
    """Large data is spared a second fit: its density picks α."""
    is_sparse = store.nnz < _SPARSE * store.blocks.n_long * store.blocks.n_short
    return list(_ALPHAS) if store.nnz <= LARGE else [_ALPHAS[is_sparse]]


def _popularity(
    history: History, clock: Clock | None, interest: Interest
) -> tuple[np.ndarray, np.ndarray]:
    """The items' counts, and the rows of `Signals.popularity`."""
    half_lives, has_ratings = POPULAR_HALF_LIVES if clock else (), interest.meaning == "ratings"
    sums = np.zeros((1 + len(half_lives) + has_ratings, history.n_items))
    for block in history:
        sums[0] += np.bincount(block.items, minlength=history.n_items)
        if has_ratings:
            block = block.where(block.interests >= 1)
            sums[-1] += np.bincount(block.items, minlength=history.n_items)
        for row, half_life in zip(sums[1:], half_lives, strict=False):
            assert clock and block.times is not None
            row += np.bincount(block.items, clock.decayed(block.times, half_life), len(row))
    return sums[0].astype(np.int64), np.log1p(sums).astype(np.float32)


def key_of(alpha: float) -> str:
    """The name under which a run keeps this α's model."""
    return f"alpha-{alpha!r}".removesuffix(".0")
