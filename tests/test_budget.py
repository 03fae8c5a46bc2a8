import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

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
