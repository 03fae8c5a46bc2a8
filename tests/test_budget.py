import os
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oocimpute._base import budget
from oocimpute._base.budget import format_bytes, parse_memory
from oocimpute._base.errors import SettingError


@pytest.mark.parametrize(
    ("text", "amount"),
    [("500MB", 5e8), ("1.5 gb", 1.5e9), ("2GiB", 2**31), ("1G", 1e9), ("42", 42), (1e9, 1e9)],
)
def test_amounts(text, amount):
    assert parse_memory(text) == amount


@pytest.mark.parametrize("text", ["", "lots", "-1GB", "0", "5XB", -3, True, np.nan, np.inf])
def test_nonsense_is_refused(text):
    with pytest.raises(SettingError, match="500MB"):
        parse_memory(text)


@given(st.integers(1, 10**15))
def test_an_amount_as_shown_is_enough(amount):
    assert amount <= parse_memory(format_bytes(amount)) <= 1.01 * amount


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/", {"cpu.max": "max 100000\n"}, 64),
        ("0::/a/b", {"a/cpu.max": "300000 100000\n", "a/b/cpu.max": "800000 100000\n"}, 3),
        ("2:cpu:/outside", {"cpu/cpu.cfs_quota_us": "5\n", "cpu/cpu.cfs_period_us": "10\n"}, 1),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "10\n"}, 64),
    ],
)
def test_cores_follow_a_cpu_quota(tmp_path, monkeypatch, groups, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": f"3:memory:/\n{groups}\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(budget, "_cpu_quota", partial(budget._cpu_quota, tmp_path))
    assert budget.usable_cores() == cores
