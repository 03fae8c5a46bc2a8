import numpy as np
import pytest

import oocimpute as oi
from oocimpute._engine.entries import Entries
from oocimpute._job.paired import is_clear_gain
from oocimpute._job.validation import Validation
from oocimpute._solution import Problem
from oocimpute._store import layout


@pytest.mark.parametrize("shape", [(23, 5), (5, 23)])
def test_no_given_entry_is_trained_on_even_at_the_edge_of_a_block(shape, monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 4)
    x = np.arange(1.0, 116).reshape(shape)
    is_given = np.ones(shape, bool)
    is_given[2, 2] = is_given[3, 3] = False
    store, given = (oi.ingest(cells).__wrapped__ for cells in (x, np.where(is_given, x, np.nan)))
    with pytest.warns(oi.OocImputeWarning, match="113 of the validation entries"):
        left_out = Validation(store, None, given).cells_in_data
    entries = Entries(store.blocks, Problem(), store.axes.transposed, left_out=left_out)
    trained = [entries.block(number).values for number in range(len(store.blocks))]
    assert len(trained) > 3 and np.concatenate(trained).tolist() == x[~is_given].tolist()


@pytest.mark.parametrize(("errors", "is_clear"), [(1.9, False), (2.1, True), (-3, False)])
def test_a_gain_must_pass_two_standard_errors(errors, is_clear):
    gains = np.resize([1.0, -1.0], 400) + errors / 20
    assert is_clear_gain(np.split(gains, [7, 100])) == is_clear
    assert is_clear_gain([np.tile(gains, 9)], independent=400) == is_clear
    assert not is_clear_gain([gains[:1]])
