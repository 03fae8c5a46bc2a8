"""The cases of the tables' benchmark that a statistician would ask for."""

import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import rankdata, t

from oocimpute.sklearn import SoftImputer
from tools._harness import Table
from tools.benchmarks import _imputers
from tools.benchmarks import _public_tables as public

Array = np.ndarray
Random = np.random.Generator

DRAWS, STUDY_ROWS = 20, 200
SLOPES = {"normal": 0.5, "skewed": 0.5, "category": 1.0}
CENSORED = 0.3


def at_random(table: Array, random: Random) -> Array:
    return random.random(table.shape) < 0.2


def together(table: Array, random: Random) -> Array:
    """Neighbouring columns, which tend to be alike, are missing in threes."""
    threes = np.arange(table.shape[1]) // 3
    return (random.random((len(table), threes[-1] + 1)) < 0.2)[:, threes]


def dependent(table: Array, random: Random) -> Array:
    """Every other column lacks from none to 60% of its cells, by the rank of the one before it."""
    holes, ranks = np.zeros(table.shape, bool), rankdata(table[:, :-1:2], axis=0) / len(table)
    holes[:, 1::2] = random.random(ranks.shape) < 0.6 * ranks**2
    return holes


def in_runs(table: Array, random: Random) -> Array:
    """Each is a twentieth of its column, in the order of the rows as they were published."""
    return (random.random((20, table.shape[1])) < 0.2)[np.arange(len(table)) * 20 // len(table)]


PATTERNS: dict[str, Callable[[Array, Random], Array]] = {
    "at random": at_random,
    "together": together,
    "dependent": dependent,
    "in runs": in_runs,
}


def patterns(options: Namespace) -> None:
    table = Table("The share within 90% intervals", "table", *PATTERNS)
    found: list[list[float]] = []
    for name, truth in public.tables(public.VARIED):
        found.append([])
        for pattern in PATTERNS.values():
            holed = np.where(holes := pattern(truth, np.random.default_rng(0)), np.nan, truth)
            low, high = SoftImputer(threads=options.threads).fit(holed).transform_interval(holed)
            found[-1].append(((low <= truth) & (truth <= high))[holes].mean())
        table.row(name, *(f"{share:.1%}" for share in found[-1]))
    table.row("mean", *(f"{share:.1%}" for share in np.mean(found, axis=0)))


def categories(options: Namespace) -> None:
    title = f"Wrong categories, and seconds of CPU; forests of {options.trees} trees"
    table, found = Table(title, "table", "SoftImputer", "forest", "mode", "ours, s", "its, s"), []
    imputer = SoftImputer(threads=options.threads)
    imputer.fit(public.holed(np.random.default_rng(0).random((100, 5)), 0))  # loads the kernels
    for name, frame in public.mixed_frames():
        is_category = ~frame.columns.isin(frame.select_dtypes("number").columns)
        coded = (
            one.factorize()[0] if one.dtype.kind not in "if" else one for _, one in frame.items()
        )
        holed = public.holed(codes := np.column_stack(list(coded)).astype(float), 0)
        asked, start = np.isnan(holed) & is_category, time.process_time()
        ours = imputer.fit_transform(frame.mask(np.isnan(holed))) != frame.to_numpy(object)
        middle = time.process_time()
        its = _imputers.miss_forest(holed, is_category, options.trees) != codes
        seconds = middle - start, time.process_time() - middle
        modes = (frame != frame.mode().iloc[0]).to_numpy()
        found.append([*(wrong[asked].mean() for wrong in (ours, its, modes)), *seconds])
        table.row(name, *(f"{x:.1%}" for x in found[-1][:3]), *seconds)
    means = np.mean(found, axis=0)
    table.row("mean", *(f"{x:.1%}" for x in means[:3]), *map(float, means[3:]))
    print(f"\nOurs over the forest's, on average: {np.mean([x[0] / x[1] for x in found]):.3f}")


def study(seed: int) -> tuple[Any, Any]:
    """A whole table, and one in which each predictor lacks about 25%, the more as y is higher."""
    import pandas as pd

    random = np.random.default_rng([2, seed])
    group = random.choice(3, STUDY_ROWS, p=[0.4, 0.35, 0.25])
    normal, noise, other = random.normal(size=(3, STUDY_ROWS))
    normal += 0.4 * group
    skewed = np.exp(0.2 * normal + 0.6 * other)
    y = np.array([*SLOPES.values()]) @ [normal, skewed, group == 1] + 0.5 * (group == 2) + noise
    columns = {"normal": normal, "skewed": skewed, "category": np.array(list("abc"))[group], "y": y}
    chances = 1 / (1 + np.exp(1.2 - 0.7 * (y - y.mean()) / y.std()))
    holes = random.random((STUDY_ROWS, 4)) < np.outer(chances, [1, 1, 1, 0])
    return pd.DataFrame(columns), pd.DataFrame(columns).mask(holes)


def as_numbers(frame: Any) -> Array:
    """The predictors, with an indicator for each of b and c, and last y."""
    flags = [(frame["category"] == one).where(frame["category"].notna()) for one in "bc"]
    return np.column_stack([frame["normal"], frame["skewed"], *flags, frame["y"]]).astype(float)


def pooled(tables: list[Array]) -> tuple[Array, Array]:
    """Slopes and the half-widths of their 95% intervals, by Rubin's rules, with Barnard's df."""
    slopes, variances, freedom = [], [], STUDY_ROWS - tables[0].shape[1]
    for table in tables:
        inputs = np.column_stack([table[:, :-1], np.ones(len(table))])
        own, [squares], *_ = np.linalg.lstsq(inputs, table[:, -1])
        slopes.append(own[:3])
        variances.append(squares / freedom * np.diag(np.linalg.inv(inputs.T @ inputs))[:3])
    between = np.var(slopes, axis=0, ddof=1) * (1 + 1 / len(tables)) if len(tables) > 1 else 0
    total = np.mean(variances, axis=0) + between
    lost = between / total
    seen = (freedom + 1) / (freedom + 3) * freedom * (1 - lost)
    degrees = 1 / (lost**2 / max(len(tables) - 1, 1) + 1 / seen)
    return np.mean(slopes, axis=0), t.ppf(0.975, degrees) * np.sqrt(total)


def studies(options: Namespace) -> None:
    count = round(200 * options.scale)
    found: dict[str, list[tuple[Array, Array]]] = {}
    for seed in range(count):
        whole, holed = study(seed)
        imputer = SoftImputer(threads=options.threads).set_output(transform="pandas").fit(holed)
        methods = {
            "no holes": [as_numbers(whole)],
            "one fill": [as_numbers(imputer.transform(holed))],
            "our draws": list(map(as_numbers, imputer.sample(holed, DRAWS, seed))),
        }
        if seed < options.peer_studies:
            methods["IterativeImputer"] = _imputers.posterior_draws(as_numbers(holed), DRAWS)
        for name, tables in methods.items():
            found.setdefault(name, []).append(pooled(tables))
    title = f"{count} studies of {STUDY_ROWS} rows: bias ± its standard error, and 95% coverage"
    table, truth = Table(title, "method", *SLOPES), np.array([*SLOPES.values()])
    for name, results in found.items():
        slopes, margins = np.swapaxes(results, 0, 1)
        errors, covered = slopes / truth - 1, (abs(slopes - truth) <= margins).mean(axis=0)
        figures = zip(
            errors.mean(axis=0), errors.std(axis=0) / len(errors) ** 0.5, covered, strict=True
        )
        table.row(
            f"{name} ({len(errors)})", *("{:+.1%} ± {:.1%}, {:.1%}".format(*one) for one in figures)
        )


def limits(options: Namespace) -> None:
    title = f"The lowest {CENSORED:.0%} of a table's most skewed amount: RMSE over the limit"
    table, ratios = Table(title, "table", "SoftImputer", "limit / √2", "covered"), []
    for name, truth in public.tables(public.VARIED):
        is_amount = [one.min() > 0 and len(set(one)) > len(one) / 10 for one in truth.T]
        skews = (((truth - truth.mean(axis=0)) / truth.std(axis=0)) ** 3).mean(axis=0)
        if not any(is_amount):
            continue
        col = int(np.where(is_amount, skews, -np.inf).argmax())
        limit, holed = np.quantile(truth[:, col], CENSORED), truth.copy()
        holed[is_low := truth[:, col] < limit, col] = np.nan
        imputer = SoftImputer(below={col: limit}, threads=options.threads).fit(holed)
        tables = truth, imputer.transform(holed), *imputer.transform_interval(holed)
        values, fills, low, high = (one[is_low, col] for one in tables)
        errors = [float(np.mean((x - values) ** 2) ** 0.5 / limit) for x in (fills, limit / 2**0.5)]
        table.row(
            name,
            *(f"{x:.3f}" for x in errors),
            f"{((low <= values) & (values <= high)).mean():.0%}",
        )
        ratios.append(errors[0] / errors[1])
    print(
        f"\nOurs over the substitute's, in the geometric mean: {np.exp(np.log(ratios).mean()):.2f}"
    )
