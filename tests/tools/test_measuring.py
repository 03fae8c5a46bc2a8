import sys

import numpy as np
import pytest

from tools import _harness
from tools.benchmarks._referee import Referee
from tools.benchmarks._triples import Triples, read_factors, write_factors
from tools.benchmarks.peers import Trial, crossing

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs the resource module")


@posix_only
def test_peak_memory_is_the_childs_own():
    ballast = b"x" * 200_000_000
    small, large = (
        _harness.measure_command([sys.executable, "-c", f"print(len(b'x' * {size}))"], threads=1)
        for size in (1, 100_000_000)
    )
    assert small.peak < 100_000_000 < large.peak < len(ballast)
    assert large.result == "100000000\n"


@posix_only
def test_a_job_returns_its_result_or_its_traceback():
    assert _harness.measure(_harness.megabytes, 3e9, threads=1).result == "3,000 MB"
    with pytest.raises(_harness.ChildError, match="TypeError"):
        _harness.measure(_harness.megabytes, "much", threads=1)


@posix_only
def test_a_command_is_stopped_at_its_limit():
    command = [sys.executable, "-c", "import time; time.sleep(60)"]
    with pytest.raises(_harness.OverLimitError):
        _harness.measure_command(command, threads=1, limit=0.2)


def test_the_referee_knows_a_closed_form_optimum(tmp_path):
    """With nothing missing, [[3, 1], [1, 3]] at λ = 1 shrinks to [[2, 1], [1, 2]]."""
    batch = np.array([[0, 0, 1, 1], [0, 1, 0, 1], [3, 1, 1, 3]])
    referee = Referee(Triples.write(tmp_path / "triples", [batch]))
    write_factors(tmp_path / "factors", np.array([[1, 2], [2, 1]]), np.array([[0, 1], [1, 0]]))
    best, worse = read_factors(tmp_path / "factors"), (np.ones((2, 1)), np.ones((2, 1)))
    assert referee.objective(*best, 1) == pytest.approx(5)
    assert referee.lower_bound(*best, 1) == pytest.approx(5)
    assert referee.objective(*worse, 1) == pytest.approx(6)
    assert referee.lower_bound(*worse, 1) <= 5 + 1e-12


def test_interpolated_times_never_wrong_a_peer_that_converges_linearly():
    trials = [Trial(seconds, 2 * seconds, 10.0**-seconds, 0) for seconds in (2, 4, 8)]
    assert 5.5 < crossing(trials, 1e-6).seconds <= 6
    assert crossing(trials, 0.1) == trials[0]
    assert crossing(trials, 1e-9) is None
