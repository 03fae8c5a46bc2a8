"""Time oocimpute against cmfrec and R softImpute, to the same optimum.

million, movielens: seconds to come within 1e-4 and 1e-6 of the optimal objective, which the
benchmark evaluates and certifies itself. A peer is run afresh with twice the iterations until it
gets there, and its time is interpolated between the last two runs, on logarithmic axes. Ours is a
whole `soft_impute` call on a built store, at the loosest `tol` that gets there.
path: 20 λs against the last of them alone.
default-fit: `fit` with no settings, ingest included, against five λs of R softImpute.
"""

import argparse
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse.linalg

import oocimpute as oi
from tools._harness import Table, measure, megabytes, parser_of, run_cases
from tools.benchmarks import _inputs, _jobs
from tools.benchmarks._referee import Referee
from tools.benchmarks._solvers import Cmfrec, Peer, RSoftImpute
from tools.benchmarks._triples import Triples, read_factors

ACCURACIES = (1e-4, 1e-6)
TOLS = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)
SOLVERS = ("ours", "cmfrec", "r")


@dataclass(frozen=True)
class Trial:
    seconds: float
    passes: float
    excess: float  # relative, over the optimal objective
    peak: int


class Case:
    """A data set and a λ."""

    def __init__(self, name: str, triples: Triples, lam: float) -> None:
        self.name, self.triples, self.lam = name, triples, lam
        self.referee = Referee(triples)
        self.store = _inputs.stored_triples(triples)
        self.scratch = triples.folder.with_name("solution")

    def optimum(self) -> tuple[float, int, float]:
        """The objective, rank and duality gap of a tight solve in float64."""
        kept = self.triples.folder / f"optimum-{self.lam}.json"
        if not kept.exists():
            data = [self.triples.read()]
            run = oi.soft_impute(data, lams=[self.lam], tol=1e-7, dtype="float64", progress=False)
            run[0].save(_inputs.cleared(self.scratch))
            factors = self.referee.factors_of(self.scratch)
            objective = self.referee.objective(*factors, self.lam)
            gap = 1 - self.referee.lower_bound(*factors, self.lam) / objective
            kept.write_text(json.dumps([objective, run[0].rank, gap]))
        return tuple(json.loads(kept.read_text()))

    def excess(self, factors: tuple[np.ndarray, np.ndarray]) -> float:
        return self.referee.objective(*factors, self.lam) / self.optimum()[0] - 1

    def grid(self, count: int) -> list[float]:
        """Geometric, from one step below λ_max down to this case's λ."""
        rows, cols, values = self.triples.read()
        matrix = scipy.sparse.csr_array((values.astype(np.float64), (rows, cols)))
        start = np.ones(min(matrix.shape))
        top = scipy.sparse.linalg.svds(matrix, 1, v0=start, return_singular_vectors=False)[0]
        return np.geomspace(top, self.lam, count + 1)[1:].tolist()


def million(options: argparse.Namespace) -> Case:
    size = _inputs.MILLION.scaled(options.scale)
    folder = options.work / f"{size.name}-centred"
    triples = _inputs.triples_of(folder, lambda: [_inputs.double_centred(size)])
    return Case(f"generated and centred, {size}", triples, round(42 * options.scale**0.25, 1))


def movielens(options: argparse.Namespace) -> Case | None:
    if not (path := _inputs.public_file("ml-latest-small/ratings.csv")):
        return None
    columns = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1, 2), unpack=True)
    triples = _inputs.triples_of(options.work / "movielens", lambda: [_inputs.renumbered(*columns)])
    return Case("ml-latest-small", triples, 20.0)


def our_trial(case: Case, threads: int, tol: float | None) -> Trial:
    keywords = {"lams": [case.lam], "threads": threads} | ({"tol": tol} if tol else {})
    keep = _inputs.cleared(case.scratch)
    cost = measure(_jobs.fit, "soft_impute", case.store, keywords, keep, 3, threads=threads)
    excess = case.excess(case.referee.factors_of(keep))
    return Trial(cost.result.seconds, cost.result.passes, excess, cost.peak)


def peer_trials(case: Case, peer: Peer, cap: int, limit: float) -> Iterator[Trial]:
    out, iterations = case.scratch.with_name("factors"), 5
    while True:
        cost = peer.solve(case.triples, case.lam, cap, iterations, out)
        excess = case.excess(read_factors(out))
        yield Trial(cost.result, iterations * peer.passes_an_iteration, excess, cost.peak)
        if excess <= min(ACCURACIES) or 2 * cost.result > limit:
            return
        iterations *= 2


def crossing(trials: list[Trial], accuracy: float) -> Trial | None:
    """Where ever longer runs reach the accuracy. If they converge linearly, this errs early."""
    reached = next((at for at, trial in enumerate(trials) if trial.excess <= accuracy), None)
    if reached is None:
        return None
    if reached == 0:
        return trials[0]
    before, after = trials[reached - 1 : reached + 1]
    share = math.log(before.excess / accuracy) / math.log(before.excess / max(after.excess, 1e-12))
    seconds = before.seconds * (after.seconds / before.seconds) ** share
    passes = before.passes * (after.passes / before.passes) ** share
    return Trial(seconds, passes, accuracy, after.peak)


def race(case: Case | None, peers: dict[str, Peer], options: argparse.Namespace) -> None:
    if case is None:
        return
    objective, rank, gap = case.optimum()
    table = Table(
        f"{case.name}, λ = {case.lam:g}: rank {rank}, objective {objective:.2f} (gap {gap:.0e})",
        *("solver", "within", "seconds", "passes", "excess", "peak RSS", "times ours"),
    )
    ours: dict[float | None, float] = {}

    def report(solver: str, accuracy: float | None, trial: Trial, reached: bool = True) -> None:
        over = "" if reached else "over "
        ratio = f"{over}{trial.seconds / ours[accuracy]:.1f}" if accuracy in ours else None
        cells = (f"{over}{trial.seconds:.3g}", round(trial.passes), f"{trial.excess:.1e}")
        table.row(solver, accuracy and f"{accuracy:.0e}", *cells, megabytes(trial.peak), ratio)

    for tol in TOLS if "ours" in options.solvers else ():
        trial = our_trial(case, options.threads, tol)
        for accuracy in ACCURACIES:
            if accuracy not in ours and (trial.excess <= accuracy or tol == TOLS[-1]):
                report(f"oocimpute, tol={tol:g}", accuracy, trial, trial.excess <= accuracy)
                ours[accuracy] = trial.seconds
        if len(ours) == len(ACCURACIES):
            report("oocimpute, default tol", None, our_trial(case, options.threads, None))
            break
    for peer in (peer for key, peer in peers.items() if key in options.solvers):
        if not peer.is_installed():
            table.row(peer.name, "not installed", *[None] * 5)
            continue
        cap = peer.rank_cap(rank)
        trials = list(peer_trials(case, peer, cap, options.limit))
        for accuracy in ACCURACIES:
            found = crossing(trials, accuracy)
            report(f"{peer.name}, rank cap {cap}", accuracy, found or trials[-1], bool(found))


def generated_race(options: argparse.Namespace) -> None:
    peers = {"cmfrec": Cmfrec(options.threads), "r": RSoftImpute(options.threads)}
    race(million(options), peers, options)


def movielens_race(options: argparse.Namespace) -> None:
    peers = {"cmfrec": Cmfrec(options.threads), "r": RSoftImpute(options.threads)}
    race(movielens(options), peers, options)


def path(options: argparse.Namespace) -> None:
    headings = ("data", "20 λs, s", "passes", "last λ alone, s", "passes", "ratio")
    cases = list(filter(None, (million(options), movielens(options))))
    table = Table("A path against its last λ", *headings)
    for case in cases:
        fit = partial(measure, _jobs.fit, "soft_impute", case.store, threads=options.threads)
        whole, last = (
            fit({"lams": lams, "threads": options.threads}, None, 3).result
            for lams in (case.grid(20), [case.lam])
        )
        ratio = whole.seconds / last.seconds
        table.row(case.name, whole.seconds, whole.passes, last.seconds, last.passes, ratio)


def default_fit(options: argparse.Namespace) -> None:
    case, threads = million(options), options.threads
    source = _inputs.text_file(options.work, _inputs.MILLION.scaled(options.scale))
    table = Table("The default fit", "solver", "λs", "seconds", "peak RSS", "times ours")
    ours = measure(_jobs.fit, "fit", source, {"threads": threads}, None, 3, threads=threads)
    seconds = ours.result.seconds
    table.row("oocimpute.fit, from CSV", len(ours.result.steps), seconds, megabytes(ours.peak), 1)
    peer = RSoftImpute(threads)
    if "r" not in options.solvers:
        return
    if not peer.is_installed():
        table.row(peer.name, "not installed", *[None] * 3)
        return
    lams = case.grid(5)
    run = oi.soft_impute(case.store, lams=lams, progress=False)
    caps = [peer.rank_cap(model.rank) for model in run]
    cost = peer.path(case.triples, lams, caps, case.scratch.with_name("factors"))
    total = sum(cost.result)
    name = f"{peer.name}, centred beforehand, rank caps {caps}"
    table.row(name, len(lams), total, megabytes(cost.peak), total / seconds)


CASES = {
    "million": generated_race,
    "movielens": movielens_race,
    "path": path,
    "default-fit": default_fit,
}


def main() -> None:
    parser = parser_of(__doc__, CASES)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--limit", type=float, default=40, help="seconds for one run of a peer")
    run_cases(CASES, parser.parse_args())


if __name__ == "__main__":
    main()
