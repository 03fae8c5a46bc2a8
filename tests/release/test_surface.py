"""What has been released stays: a line of surface.txt may gain a keyword, but never go."""

import inspect
from pathlib import Path

import pytest

import oocimpute as oi
from tests.release import surface


def test_names_signatures_and_flags_are_as_released():
    released = Path(__file__).with_name("surface.txt").read_text("utf-8").splitlines()
    assert [*surface.library(), *surface.commands()] == released


def test_every_other_module_is_private():
    children = Path(oi.__file__).parent.iterdir()
    assert {c.name for c in children if c.name[0] not in "_."} == {"py.typed", "sklearn.py"}


@pytest.mark.parametrize("name", oi.__all__)
def test_public_things_are_documented(name):
    thing = getattr(oi, name)
    methods = [method for key, method in vars(thing).items() if not key.startswith("_")]
    for part in [thing, *filter(inspect.isfunction, methods)]:
        assert part.__doc__, part
