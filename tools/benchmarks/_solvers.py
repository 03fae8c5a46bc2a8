"""Other solvers of the plain problem, each run in a process of its own."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

from tools._harness import ROOT, ChildError, Measured, measure, measure_command, timed
from tools.benchmarks._triples import Triples, write_factors


class Peer(Protocol):
    name: str
    passes_an_iteration: int

    def is_installed(self) -> bool: ...

    def rank_cap(self, rank: int) -> int:
        """The cap that was fastest in trials, for a solution of this rank."""

    def solve(self, triples: Triples, lam: float, cap: int, iterations: int, out: Path) -> Measured:
        """Write the factors to `out`. The result is the solver's seconds, without loading."""


def _succeeds(*command: str) -> bool:
    try:
        measure_command(command, threads=1)
    except ChildError:
        return False
    return True


@dataclass
class Cmfrec:
    """Alternating least squares in float32, with its default of three conjugate gradient steps.

    One, two or five steps gained nothing in trials, and Cholesky solves were ten times slower.
    """

    threads: int
    name: str = "cmfrec"
    passes_an_iteration: int = 2

    def is_installed(self) -> bool:
        return _succeeds(sys.executable, "-c", "import cmfrec")

    def rank_cap(self, rank: int) -> int:
        return min(rank // 16 * 16 + 16, rank * 3 // 2)  # whole vector registers

    def solve(self, triples: Triples, lam: float, cap: int, iterations: int, out: Path) -> Measured:
        settings = {"k": cap, "lambda_": lam, "niter": iterations, "nthreads": self.threads}
        return measure(_cmfrec, triples, settings, out, threads=self.threads)


def _cmfrec(triples: Triples, settings: dict[str, float], out: Path) -> float:
    import cmfrec
    import scipy.sparse

    rows, cols, values = triples.read()
    matrix = scipy.sparse.coo_matrix((values, (rows, cols)))
    extras = ("user_bias", "item_bias", "center", "finalize_chol", "precompute_for_predictions")
    solver = cmfrec.CMF(use_float=True, verbose=False, **dict.fromkeys(extras, False), **settings)
    seconds, _ = timed(solver.fit, matrix)
    write_factors(out, solver.A_, solver.B_)
    return seconds


@dataclass
class RSoftImpute:
    """The type "als", which is much the faster of its two on sparse input."""

    threads: int
    name: str = "R softImpute"
    passes_an_iteration: int = 2

    def is_installed(self) -> bool:
        return _succeeds("Rscript", "-e", "library(softImpute)")

    def rank_cap(self, rank: int) -> int:
        return max(min(rank + 2, rank * 3 // 2), 1)

    def solve(self, triples: Triples, lam: float, cap: int, iterations: int, out: Path) -> Measured:
        cost = self.path(triples, [lam], [cap], out, iterations=iterations, thresh=0)
        Path(f"{out}0").replace(out)
        return replace(cost, result=cost.result[0])

    def path(
        self,
        triples: Triples,
        lams: Sequence[float],
        caps: Sequence[int],
        out: Path,
        *,
        iterations: int = 100,
        thresh: float = 1e-5,
        limit: float = 3600,
    ) -> Measured:
        """Seconds for each λ, whose factors go to `out` + its position. The defaults are R's."""
        lists = [",".join(map(str, numbers)) for numbers in (lams, caps)]
        script = ROOT / "tools" / "benchmarks" / "softimpute.R"
        command = ["Rscript", script, triples.folder, out, *lists, iterations, thresh]
        cost = measure_command(command, self.threads, limit)
        return replace(cost, result=[float(word) for word in cost.result.split()])
