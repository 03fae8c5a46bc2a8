"""The drill's verdicts, on commands that are only described."""

from argparse import Namespace

import pytest

from tools._harness import Measured, Table
from tools.drills import memory


@pytest.mark.parametrize(
    ("least", "named", "peak", "refusal_peak", "budgets", "is_sound"),
    [
        (400, lambda budget: 400, 390, 150, [260, 400, 800], True),
        (400, lambda budget: 400, 410, 150, [260, 400, 800], False),
        (400, lambda budget: 400, 390, 270, [260, 400, 800], False),
        (400, lambda budget: budget + 1, 390, 150, [260, 261], False),
    ],
)
def test_verdicts(monkeypatch, least, named, peak, refusal_peak, budgets, is_sound):
    def attempt(case, budget, options):
        tried.append(megabytes := budget // 10**6)
        if megabytes >= least:
            return Measured(1, peak * 10**6, 0)
        return Measured(1, refusal_peak * 10**6, 0, failure=f"needs at least {named(megabytes)}MB")

    tried = []
    monkeypatch.setattr(memory, "attempt", attempt)
    assert memory.drill("a", memory.Case(["fit"]), Namespace(cold=False), Table("")) == is_sound
    assert tried == budgets
