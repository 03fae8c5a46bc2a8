import sys
from dataclasses import replace

import pytest

import oocimpute as oi
from oocimpute._run import RunWriter
from oocimpute._run import plot as _plot
from tests.dense import T
from tests.handmade import plain_solution, write_run


def test_the_panels_hold_the_run(tmp_path):
    run = write_run(oi.ingest(T), None, [8, 6, 1])
    figure = run.plot(tmp_path / "path.svg")
    errors, ranks, values = figure.axes
    assert errors.lines[0].get_ydata()[0] == pytest.approx((83 / 9) ** 0.5)
    assert ranks.lines[0].get_xydata().tolist() == [[8, 0], [6, 1], [1, 2]]
    assert [line.get_ydata()[-1] for line in values.lines] == run[-1].d.tolist()
    assert "<svg" in (tmp_path / "path.svg").read_text("utf-8")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lam", [8, 0])
def test_a_lone_model_of_rank_zero_can_be_drawn(lam):
    store = oi.ingest(T)
    with RunWriter(None) as writer:
        writer.begin(store.__wrapped__, {})
        writer.save("only", replace(plain_solution(store, 8), lam=lam))
        assert oi.Run(writer.finish()).plot()._repr_png_().startswith(b"\x89PNG")


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    _plot._figure_class.cache_clear()
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(oi.OocImputeError, match=r"oocimpute\[plot\]"):
        write_run(oi.ingest(T), None, [8]).plot()
