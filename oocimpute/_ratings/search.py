"""The search for the best form of the penalty and its λ, by validation error.

Each step is a function from the models so far to more models. A model that the run already has is
not solved again, and a trial's verdict is noted in the run, so a resume just repeats the search.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, count

import numpy as np

from oocimpute._base.progress import say, showing
from oocimpute._engine.simd import padded
from oocimpute._ratings import noise
from oocimpute._ratings.featured import PATTERN_WEIGHT, raised_lam
from oocimpute._ratings.fitter import Fitter, Start, Step, Variant
from oocimpute._ratings.grid import (
    GAIN,
    RATIO,
    descending_grid,
    rounded,
    while_gaining,
    while_worthwhile,
)
from oocimpute._ratings.plan import Plan, lam_max, refit_growth
from oocimpute._ratings.terms import first_problem
from oocimpute._solution import FeatureWeights, Solution
from oocimpute._store import Blocks
from oocimpute._store.sample import glimpse_of

PLAIN = Variant()
EDGE = "edge_of_noise"  # a note of the run: whether the search found one

_HEADROOM = 1.01  # λ_max rests on offsets that are not quite final, and the path starts at rank 0.
_STEEP = 0.02  # While a step lowers the error by this share, the best λ is still far off,
_LONGEST_STRIDE = 3  # and the path may take up to this many steps of the grid at once.
_SOME_SIGNAL, _STRONG_SIGNAL = 0.4, 2.0  # strengths of the first component; see `strengths`
_CLEAR_LEAD = 1.02  # A path that would stay this far behind another's error is given up.
# With fewer entries than this for each short line, finding the pattern costs as much as the path.
_FEW_A_SHORT_LINE, _GLIMPSE_RANK = 100, 14
_BUSY_LINE, _BUSY_SHARE = 30, 0.25  # entries of a short line, and the share of all in such lines
_NEAR_ENOUGH = 1.2  # times the λ that just keeps the noise out
_MOST_FALL, _LEAST_LAM = 4, 1e-4  # of λ: in one step towards the noise, and as a share of the first
_TRIAL_RANK, _TRIAL_PASSES = 8, 24  # the least that a trial adds to the rank, and its most passes


def search(plan: Plan, fitter: Fitter, start: Start) -> list[Step]:
    """The models that the run keeps. The last is of the variant that wins."""
    steps = plain_path(plan, fitter, start)
    steps += with_features(plan, fitter, steps)
    steps += with_reweighting(plan, fitter, steps)
    winner = _winner(fitter, plan.eligible(steps, fitter.job))
    own = list({step.key: step for step in steps if step.variant == winner.variant}.values())
    # Reweighting begins near the end of a path. The models before it still show how that went.
    unweighted, first = Variant(winner.variant.features), max(step.lam for step in own)
    before = [step for step in steps if step.variant == unweighted and step.lam > first]
    return [step for step in before if step.error > winner.error] + own


def _winner(fitter: Fitter, steps: list[Step]) -> Step:
    """Less shrinkage is the riskier bet, so away from an edge reweighting must win clearly."""
    best, plainer = best_of(steps), [step for step in steps if not step.variant.is_reweighted]
    if not (plainer and best.variant.is_reweighted) or fitter.job.writer.notes.get(EDGE):
        return best
    rival = best_of(plainer)
    is_clear = fitter.job.validation.is_better(fitter.solution(best), fitter.solution(rival))
    return best if is_clear else rival


def best_of(steps: Iterable[Step]) -> Step:
    return min(steps, key=lambda step: step.error)


def path(
    plan: Plan, fitter: Fitter, variant: Variant, lams: Iterable[float], start: Start
) -> Iterator[Step]:
    """Each λ in turn, from the model before."""
    steps: list[Step] = []
    for lam in lams:
        start = fitter.fit(variant, lam, plan.scouting(variant, steps, start), start)
        steps.append(start)
        yield start


def plain_path(plan: Plan, fitter: Fitter, start: Start) -> list[Step]:
    """Down from λ_max until the error turns, or until all that is left to take in is noise."""
    steps: list[Step] = []
    at_the_edge: list[Step] = []
    blocks = fitter.job.store.blocks
    grid = descending_grid(lam_max(fitter), _HEADROOM)
    lams = grid if plan.terms.reweight is False else _with_strides(grid, steps, blocks)
    for step in while_worthwhile(path(plan, fitter, PLAIN, lams, start)):
        steps.append(step)
        if (
            plan.terms.reweight is not False
            and not at_the_edge
            and noise.floor(step, blocks) > RATIO * step.lam
            and noise.strengths_of(step, blocks).max(initial=0) >= _SOME_SIGNAL
            and noise.is_at_edge(step, blocks, noise.ROUGHLY)
        ):
            at_the_edge, is_over = _to_the_noise(plan, fitter, step)
            if is_over and (best := best_of(at_the_edge)).error < best_of(steps).error:
                fitter.job.writer.note(EDGE, True)
                say(f"Beyond rank {len(best.d)} there is only noise")
                break
        elif at_the_edge and not _may_catch_up(steps, best_of(at_the_edge)):
            break
    return steps + at_the_edge


def _may_catch_up(steps: list[Step], leader: Step) -> bool:
    """The gain of a step falls at least as fast as λ does, which bounds all that is to come."""
    gain = steps[-2].error - steps[-1].error
    return steps[-1].error - gain / (1 - RATIO) <= _CLEAR_LEAD * leader.error


def _with_strides(grid: list[float], steps: list[Step], blocks: Blocks) -> Iterator[float]:
    """The grid, less the λs that add few components. The caller appends each model to `steps`."""
    at = 0
    while at < len(grid):
        yield grid[at]
        is_steep = len(steps) > 1 and steps[-1].error < (1 - _STEEP) * steps[-2].error
        floor = noise.floor(steps[-1], blocks) if is_steep and noise.crowd(steps[-1]) else math.inf
        at += max(sum(floor < lam for lam in grid[at + 1 :][:_LONGEST_STRIDE]), 1)


def above_the_noise(
    plan: Plan, fitter: Fitter, features: FeatureWeights | None, lam: float, start: Start
) -> Iterator[Step]:
    """Reweighted models from `lam` down, while they gain, to just above the residual's noise.

    That falls on the way: what shrinkage leaves of the signal looks like noise too.
    """
    steps: list[Step] = []

    def lams() -> Iterator[float]:
        yield lam
        while _LEAST_LAM * lam < (above := noise.lam_above(steps[-1]) * refit_growth(fitter.job)):
            if steps[-1].lam <= _NEAR_ENOUGH * above:
                return
            yield rounded(max(above, steps[-1].lam / _MOST_FALL))

    for step in while_gaining(path(plan, fitter, Variant(features, True), lams(), start)):
        steps.append(step)
        yield step


def _to_the_noise(plan: Plan, fitter: Fitter, plain: Step) -> tuple[list[Step], bool]:
    """Reweighted models, through each crowd that holds signal; and whether only noise is left."""
    steps: list[Step] = []
    job = fitter.job
    start, lam = plain, max(plain.lam, rounded(noise.lam_above(plain) * refit_growth(job)))
    while True:
        steps += (more := list(above_the_noise(plan, fitter, None, lam, start)))
        if (best := best_of(more)).error >= (1 - GAIN) * start.error:
            return steps, False
        start, lam = best, rounded(RATIO * min(noise.crowd(best), best.lam))
        helps = partial(_helps_to_go_down, plan, fitter, best, lam)
        if not (lam and job.checkpoints.noted(f"gain_below_{best.lam:g}", helps)):
            return steps, noise.is_at_edge(best, job.store.blocks, noise.CLOSELY)


def _helps_to_go_down(plan: Plan, fitter: Fitter, step: Step, lam: float) -> bool:
    """Let in a few of the crowd's components, and see whether they predict anything."""
    validation, limits = fitter.job.validation, plan.scouting(step.variant, [], step)
    rank = min(padded(len(step.d) + 2 + _TRIAL_RANK) - 2, step.max_rank)  # 2: the offsets' columns
    limits = replace(limits, max_rank=rank, max_passes=_TRIAL_PASSES)
    # The lower λ also shrinks the old components less, which must not count for the new ones.
    narrow = fitter.probe(step.variant, lam, step)
    to_beat = min(validation.rmse(narrow), step.error)
    wider = fitter.trial(step.variant, lam, limits, narrow)
    is_lower = validation.rmse(wider) < (1 - GAIN) * to_beat
    return is_lower and validation.is_better(wider, fitter.solution(step))


def with_features(plan: Plan, fitter: Fitter, steps: list[Step]) -> list[Step]:
    """From the best model so far, choose the features and their weights, and follow their path."""
    job, best, pattern = fitter.job, best_of(steps), plan.terms.pattern
    if pattern is None and job.writer.notes.get(EDGE):
        pattern = False  # The residual is plain noise, which the pattern cannot explain.
    if pattern is False and not job.features:
        return []

    def choose() -> FeatureWeights | None:
        if pattern is None and not _may_pattern_help(plan, fitter, best):
            say("Which cells are observed does not help to predict")
            return None
        start = fitter.solution(best)

        def probe(weights: FeatureWeights) -> Solution:
            variant = best.variant._replace(features=weights)
            return fitter.probe(variant, raised_lam(best.lam, weights), start)

        return fitter.featured.choose(pattern, start, probe)

    if not (noted := job.checkpoints.noted("weights_of_features", choose)):
        return []
    weights, probed = FeatureWeights(*noted), fitter.solver.latest
    start: Start = probed if probed and probed.problem.features == weights else best
    plan = plan.from_rank(best.max_rank)
    lams = descending_grid(raised_lam(best.lam, weights))
    return list(
        while_gaining(path(plan, fitter, best.variant._replace(features=weights), lams, start))
    )


def _may_pattern_help(plan: Plan, fitter: Fitter, best: Step) -> bool:
    """Where its trial is dear, hold a small one first. Any gain there earns the full one."""
    job, tuned = fitter.job, fitter.solver.problem
    if job.store.nnz > _FEW_A_SHORT_LINE * job.store.blocks.n_short:
        return True
    with job.sample(glimpse_of) as sample, showing(False):
        if sample is None or not _has_busy_lines(sample.store.blocks):
            return True
        problem = first_problem(sample, plan.terms)
        problem = replace(problem, long_ridge=tuned.long_ridge, short_ridge=tuned.short_ridge)
        small, weights = plan.fitter(sample, problem), FeatureWeights(PATTERN_WEIGHT)
        limits = replace(
            plan.scouting(PLAIN, [], None), max_rank=_GLIMPSE_RANK, max_passes=_TRIAL_PASSES
        )
        lam = best.lam * noise.edge_ratio(sample.store.blocks, job.store.blocks)
        plain = small.fit(PLAIN, lam, limits, None)
        probed = small.probe(Variant(weights), raised_lam(lam, weights), plain)
        return sample.validation.rmse(probed) < plain.error


def _has_busy_lines(blocks: Blocks) -> bool:
    """Where every short line is down to a few entries, no pattern can be seen."""
    counts = sum(
        np.bincount(blocks.by_long(block).indices, minlength=blocks.n_short)
        for block in range(len(blocks))
    )
    return bool(np.sum(counts, where=counts >= _BUSY_LINE) >= _BUSY_SHARE * np.sum(counts))


def with_reweighting(plan: Plan, fitter: Fitter, steps: list[Step]) -> list[Step]:
    """Where the spectrum has no edge: try reweighting the best model, and then find its λ."""
    job, is_wanted = fitter.job, plan.terms.reweight
    best = best_of(plan.eligible(steps, job))
    variant, lam = best.variant._replace(is_reweighted=True), rounded(best.lam / RATIO)
    if is_wanted is False or job.writer.notes.get(EDGE):
        return []
    if best.variant.is_reweighted:
        return around(plan.from_rank(best.max_rank), fitter, variant, best.lam, best)

    def helps() -> bool:
        return job.validation.is_better(fitter.probe(variant, lam, best), fitter.solution(best))

    is_strong = noise.strengths_of(best, job.store.blocks).max(initial=0) >= _STRONG_SIGNAL
    if not (is_wanted or (is_strong and job.checkpoints.noted("use_of_reweighting", helps))):
        return []
    return around(plan.from_rank(best.max_rank), fitter, variant, lam or 1.0, best)


def around(plan: Plan, fitter: Fitter, variant: Variant, lam: float, start: Start) -> list[Step]:
    """From a λ near the best: upwards while that gains, which is cheaper, or else downwards."""
    ascending = (rounded(lam / RATIO**step) for step in count())
    steps = list(while_gaining(path(plan, fitter, variant, ascending, start)))
    if best_of(steps) is steps[0]:
        lower = path(plan, fitter, variant, descending_grid(lam)[1:], steps[0])
        steps += list(while_gaining(chain(steps[:1], lower)))[1:]
    return steps
