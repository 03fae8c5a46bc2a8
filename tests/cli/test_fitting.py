"""From a file to predictions, with the real solver."""

import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import oocimpute as oi
from oocimpute._cli import main
from tests.dense import low_rank_with_holes


def test_fit_prints_the_path_and_resumes(cli):
    first = cli("fit ratings.csv -o run --method soft --lam 6 --tol 1e-6").stdout
    assert re.search(r"lambda +rank +objective +gap .*seconds\n +6 +1 +40.445", first)
    cli("fit ratings.csv -o run --method soft --lam 6 --lam 1 --tol 1e-6")
    models = json.loads(cli("info run --json").stdout)["models"]
    assert [model["objective"] for model in models] == approx([40.445152, 12.146262], rel=1e-5)
    assert float(cli("recommend run ann").stdout.split(",")[-1]) == approx(1.222207, abs=1e-2)
    assert "max_rank" in cli("fit ratings.csv -o run --method soft --max-rank 1", 1).stderr
    cli("fit ratings.csv -o run --method hard --ranks 1 --overwrite")
    assert [(model.rank, model.gap) for model in oi.open_run("run")] == [(1, None)]


def test_a_warm_start_may_come_from_the_run_that_is_overwritten(cli):
    cli("fit ratings.csv -o run --method soft --lam 1")
    with Path("ratings.csv").open("a") as file:
        file.write("new,c,2\n")
    cli("fit ratings.csv -o run --method soft --lam 1 --warm-start run --overwrite")
    assert "new" in oi.open_run("run").best.row_ids


@pytest.mark.parametrize("flags", ["--delta 3", "--method soft --ranks 2", "--method hard --scale"])
def test_a_flag_of_another_method_is_a_wrong_call(cli, flags):
    assert "needs --method" in cli(f"fit ratings.csv -o run {flags}", 2).stderr
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("command", "function"),
    [
        ("ingest", "ingest"),
        ("fit", "ingest"),
        ("fit", "fit"),
        ("fit", "soft_impute"),
        ("fit", "hard_impute"),
    ],
)
def test_every_keyword_is_a_flag(command, function):
    flags = {flag for option in main.commands[command].params for flag in option.opts}
    parameters = inspect.signature(getattr(oi, function)).parameters.values()
    keywords = {one.name for one in parameters if one.kind is one.KEYWORD_ONLY}
    assert {"--" + keyword.replace("_", "-") for keyword in keywords} <= flags


def test_impute_fills_holes_and_keeps_the_rest(cli):
    whole = low_rank_with_holes((60, 8), 1, seed=0, observed=1, noise=0.01) * 10.0 ** np.arange(8)
    holes = np.random.default_rng(0).random(whole.shape) < 0.15
    table = pd.DataFrame(np.where(holes, np.nan, whole), columns=list("abcdefgh"))
    table.insert(0, "name", [f"n{i}" for i in range(60, 0, -1)])
    table.insert(3, "remark", "a, b")
    table.to_csv("table.csv", index=False)
    cli("impute table.csv -o filled.csv --skip-cols remark")
    filled = pd.read_csv("filled.csv")
    pd.testing.assert_frame_equal(filled.where(table.notna()), table)
    errors = (filled[list("abcdefgh")].to_numpy() - whole) / whole.std(axis=0)
    assert np.sqrt(np.mean(errors[holes] ** 2)) < 0.3


def test_the_demo_fills_closer_to_the_truth_than_the_noise_is(cli, monkeypatch):
    monkeypatch.setattr(import_module("oocimpute._cli.demo"), "_ROWS", 5_000)
    means, ours = map(float, re.findall(r"(?m)^  [eo].* (\d\.\d{4})$", cli("demo").stdout))
    assert ours < 0.2 and means > 2


def test_a_warm_start_does_not_change_the_kind_of_model_unnoticed(cli, tmp_path):
    cli("fit ratings.csv -o lists --method ranking")
    assert "use --method ranking" in cli("fit ratings.csv -o new --warm-start lists", 2).stderr
    cli("fit ratings.csv -o new --warm-start lists --method ranking")
    (tmp_path / "items.csv").write_text("item,year\n007,1962\nb,1990\nc,2001\n")
    cli("fit ratings.csv -o run --col-features items.csv")
    assert "as --col-features again" in cli("fit ratings.csv -o a --warm-start run").stderr
    again = cli("fit ratings.csv -o b --warm-start run --col-features items.csv")
    assert "will lack" not in again.stderr
    assert max(len(line) for line in again.stdout.splitlines()[1:]) <= 80


def test_a_warm_start_on_the_new_entries_alone_is_pointed_out(cli, tmp_path):
    cli("fit ratings.csv -o run")
    (tmp_path / "today.csv").write_text("user,item,rating\nann,c,2\nann,b,4\n")
    assert "warm start had 4" in cli("fit today.csv -o a --warm-start run").stderr
    assert "warm start had" not in cli("fit ratings.csv today.csv -o b --warm-start run").stderr
