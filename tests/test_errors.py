import copy
import pickle

import pytest

from oocimpute._base import errors
from oocimpute._base.errors import DataError, Either, OocImputeWarning, Remediable, warn

KINDS = [
    kind
    for kind in vars(errors).values()
    if isinstance(kind, type) and issubclass(kind, Remediable)
]


@pytest.mark.parametrize(
    ("value", "keyword", "flag"),
    [
        (None, "skip_cols=", "--skip-cols"),
        (True, "skip_cols=True", "--skip-cols"),
        (False, "skip_cols=False", "--no-skip-cols"),
        (0, "skip_cols=0", "--skip-cols 0"),
        (-200, "skip_cols=-200", "--skip-cols=-200"),
        ("a $b", "skip_cols='a $b'", "--skip-cols 'a $b'"),
        ("\x1b[2J", r"skip_cols='\x1b[2J'", r"--skip-cols '\x1b[2J'"),
        (["a", "b"], "skip_cols=['a', 'b']", "--skip-cols a,b"),
        (Either("f()", "--method f"), "f()", "--method f"),
    ],
)
def test_a_remedy_is_a_keyword_or_a_flag(value, keyword, flag):
    error = DataError("$HOME/a.csv is odd", "use $skip_cols.", skip_cols=value)
    assert str(error) == error.args[0] == f"$HOME/a.csv is odd; use {keyword}."
    assert error.spelt(for_shell=True) == f"$HOME/a.csv is odd; use {flag}."


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("clone", [copy.copy, lambda error: pickle.loads(pickle.dumps(error))])
def test_both_spellings_come_back_from_a_worker(kind, clone):
    error = clone(kind("it is there", "use $overwrite", overwrite=True))
    assert (type(error), str(error)) == (kind, "it is there; use overwrite=True")
    assert error.spelt(for_shell=True) == "it is there; use --overwrite"


def test_a_warning_has_a_remedy_too():
    with pytest.warns(OocImputeWarning, match="^low; raise max_rank=$") as caught:
        warn("low", "raise $max_rank")
    assert caught[0].message.spelt(for_shell=True) == "low; raise --max-rank"
    assert caught[0].filename == __file__
