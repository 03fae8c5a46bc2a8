"""The paper's Figure 1: five methods on three kinds of 100 x 100 matrix, as means over seeds.

Errors are squared and standardised: the test error is on the missing cells, against the noiseless
matrix. The table gives each method's lowest test error along its path, and where it lies.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import oocimpute as oi
from tools._harness import ROOT, Table
from tools.paper import baselines

SIDE = 100
RANKS = [*range(1, 13), 15, 20]
TAUS = [SIDE, 2 * SIDE, 5 * SIDE, 10 * SIDE]
NORM, RANK, TRAINING, TEST = range(4)
STYLES = {
    "Soft-Impute": {"color": "#0072b2"},
    "unshrunk": {"color": "#009e73"},
    "Hard-Impute": {"color": "#d55e00", "marker": "."},
    "SVT": {"color": "#000000", "marker": "x", "linestyle": ":"},
    "OptSpace": {"color": "#cc79a7", "marker": "o", "fillstyle": "none", "linestyle": "--"},
}


@dataclass(frozen=True)
class Kind:
    name: str
    missing: float
    snr: float
    rank: int
    lowest_lam: float  # as a share of λ_max

    def __str__(self) -> str:
        return f"Type {self.name}: {self.missing:.0%} missing, SNR {self.snr:g}, rank {self.rank}"


KINDS = [Kind("a", 0.5, 1, 10, 0.2), Kind("b", 0.5, 1, 6, 0.2), Kind("c", 0.8, 10, 5, 0.01)]


def simulate(kind: Kind, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The noiseless matrix, and the noisy one with NaN in its missing cells."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(SIDE, kind.rank)) @ rng.normal(size=(kind.rank, SIDE))
    noisy = truth + rng.normal(scale=truth.std() / kind.snr, size=truth.shape)
    noisy.flat[rng.choice(noisy.size, round(kind.missing * noisy.size), replace=False)] = np.nan
    return truth, noisy


def scores(estimate: np.ndarray, truth: np.ndarray, noisy: np.ndarray) -> list[float]:
    """Nuclear norm, rank, training error and test error."""
    missing = np.isnan(noisy)
    d = np.linalg.svd(estimate, compute_uv=False)
    training = np.nansum((noisy - estimate) ** 2) / np.nansum(noisy**2)
    test = np.sum((truth - estimate)[missing] ** 2) / np.sum(truth[missing] ** 2)
    return [d.sum(), np.sum(d > 1e-8 * np.linalg.norm(truth)), training, test]


def curves(kind: Kind, seed: int, points: int) -> dict[str, list[list[float]]]:
    truth, noisy = simulate(kind, seed)
    store = oi.ingest(noisy, progress=False)
    lams = np.linalg.norm(np.nan_to_num(noisy), 2) * np.geomspace(1, kind.lowest_lam, points)
    soft = list(oi.soft_impute(store, lams=lams, progress=False))
    hard = oi.hard_impute(store, ranks=RANKS, max_passes=500, progress=False)
    models = {
        "Soft-Impute": soft,
        "unshrunk": [model.unshrink() for model in soft],
        "Hard-Impute": sorted(hard, key=lambda model: model.rank),
    }
    estimates = {name: [(m.u * m.d) @ m.v.T for m in path] for name, path in models.items()}
    estimates["SVT"] = [baselines.svt(noisy, tau, tol=1e-2, iterations=500) for tau in TAUS]
    estimates["OptSpace"] = [baselines.optspace(noisy, rank, 1e-4, 200) for rank in RANKS]
    return {name: [scores(z, truth, noisy) for z in path] for name, path in estimates.items()}


def tabulate(table: Table, kind: Kind, results: dict[str, np.ndarray]) -> None:
    """`results[method]` is seeds x points x scores."""
    for method, paths in results.items():
        best = paths[np.arange(len(paths)), paths[:, :, TEST].argmin(axis=1)]
        test, rank = best[:, TEST], best[:, RANK]
        table.row(
            f"{kind.name} (true rank {kind.rank})",
            method,
            f"{test.mean():.3f} ({test.min():.3f} to {test.max():.3f})",
            f"{rank.mean():.0f} ({rank.min():.0f} to {rank.max():.0f})",
            f"{np.sum(rank == kind.rank)} of {len(rank)}",
            f"{best[:, TRAINING].mean():.3f}",
        )


def draw(results: dict[Kind, dict[str, np.ndarray]], out: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 2.7 * len(results) + 0.4), layout="constrained")
    bands = figure.subfigures(len(results), squeeze=False)[:, 0]
    for band, (kind, methods) in zip(bands, results.items(), strict=True):
        band.suptitle(str(kind), fontsize="medium", fontweight="bold")
        panels = [(NORM, TEST), (NORM, TRAINING), (RANK, TEST), (RANK, TRAINING)]
        for axes, (x, y) in zip(band.subplots(1, 4), panels, strict=True):
            for method, paths in methods.items():
                # OptSpace is set by its rank alone, so the paper leaves it off the left panels.
                if method != "OptSpace" or x == RANK:
                    mean = paths.mean(axis=0)
                    axes.plot(mean[:, x], mean[:, y], label=method, markersize=5, **STYLES[method])
            if x == RANK:
                axes.axvline(kind.rank, color="0.8", zorder=0, label="true rank")
            axes.set_xlabel("nuclear norm" if x == NORM else "rank")
            axes.set_ylabel("test error" if y == TEST else "training error")
            axes.set_ylim(-0.03, 1.5 if y == TEST and kind.snr <= 1 else 1.05)
            axes.spines[["top", "right"]].set_visible(False)
    legend = axes.get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(out, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--types", default="abc", help="any of a, b and c (default: abc)")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--points", type=int, default=40, help="λs on the Soft-Impute path")
    parser.add_argument("--out", type=Path, default=ROOT / "docs" / "figure1.png")
    options = parser.parse_args()
    if not (kinds := [kind for kind in KINDS if kind.name in options.types]):
        parser.error("--types takes the letters a, b and c")
    # Above the true rank Hard-Impute has no minimum to converge to, and says so.
    warnings.simplefilter("ignore", oi.OocImputeWarning)
    table = Table(
        f"Lowest test error: the mean (and range) of {options.seeds} seeds",
        *("type", "method", "test error", "rank", "seeds at the true rank", "training error"),
    )
    results = {}
    with threadpool_limits(1):
        for kind in kinds:
            runs = [curves(kind, seed, options.points) for seed in range(options.seeds)]
            results[kind] = {method: np.array([run[method] for run in runs]) for method in STYLES}
            tabulate(table, kind, results[kind])
    draw(results, options.out)


if __name__ == "__main__":
    main()
