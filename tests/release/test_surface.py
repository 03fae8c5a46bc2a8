"""What has been released stays: a line of surface.txt may gain a keyword, but never go."""

import inspect
import re
from pathlib import Path

import pytest

import oocimpute as oi
from tests.release import surface
from tools import reference


def test_names_signatures_and_flags_are_as_released():
    released = Path(__file__).with_name("surface.txt").read_text("utf-8").splitlines()
    assert [*surface.library(), *surface.commands()] == released


@pytest.mark.parametrize("release", [1, 2])
def test_a_release_has_only_gained_keywords_and_choices(release):
    today = [*surface.library(), *surface.commands()]

    def grew(old, new):
        before, after = (re.split(r", |[|()]", line) for line in (old, new))
        positional = old.partition("*")[0] if "*" in old else before[0]
        if "*" not in old and "|" not in old:  # It had no keywords, and may have gained its first.
            return new.startswith(f"{old.removesuffix(')')}, *, ")
        return new.startswith(positional) and set(before) <= set(after)

    for line in Path(__file__).with_name(f"surface-{release}.txt").read_text("utf-8").splitlines():
        assert line in today or any(grew(line, new) for new in today), line


def test_the_reference_page_is_that_of_the_docstrings():
    written = (Path(__file__).parents[2] / "docs" / "reference.md").read_text("utf-8")
    assert written == reference.page(), "run: python -m tools.reference > docs/reference.md"


def test_every_other_module_is_private():
    children = Path(oi.__file__).parent.iterdir()
    assert {c.name for c in children if c.name[0] not in "_."} == {"py.typed", "sklearn.py"}


@pytest.mark.parametrize("name", oi.__all__)
def test_public_things_are_documented(name):
    thing = getattr(oi, name)
    methods = [method for key, method in vars(thing).items() if not key.startswith("_")]
    for part in [thing, *filter(inspect.isfunction, methods)]:
        assert part.__doc__, part
