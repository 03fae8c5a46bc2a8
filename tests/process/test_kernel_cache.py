"""A small package of kernels, run in processes of its own."""

import os
import subprocess
import sys

import pytest

from oocimpute._base import jit

MODULES = {
    "__init__": "",
    "sizes": "BASE = 1",
    "constants": "from toy.sizes import BASE\nSTEP = 10 * BASE",
    "inner": f"from {jit.__name__} import helper\n@helper\ndef first(x):\n    return x + 1",
    "middle": f"""from {jit.__name__} import helper
from toy import inner
from toy.constants import STEP
@helper
def second(x):
    return inner.first(x) + STEP""",
    "outer": f"""from {jit.__name__} import kernel
from toy.middle import second
@kernel
def total(x):
    return second(x)""",
}


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, text in MODULES.items():
        (tmp_path / "toy" / f"{name}.py").write_text(text)
    return tmp_path / "toy"


def run(toy, before=""):
    """The kernel's answer, and whether it came from the cache."""
    code = f"from toy.outer import total\n{before}\nprint(total(0), len(total.stats.cache_hits))"
    paths = os.pathsep.join([str(toy.parent), *sys.path])
    environment = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": str(toy / "cache")}
    done = subprocess.run([sys.executable, "-Bc", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    answer, hits = map(int, done.stdout.split())
    return answer, bool(hits)


def test_an_edit_to_anything_inlined_compiles_again(toy):
    assert run(toy) == (11, False)
    (toy / "inner.py").write_text(MODULES["inner"].replace("+ 1", "+ 2"))
    assert run(toy) == (12, False)
    (toy / "sizes.py").write_text("BASE = 3")
    assert run(toy) == (32, False)


def test_a_damaged_cache_is_made_again(toy):
    run(toy)
    [file] = toy.rglob("*.nbc")
    content = file.read_bytes()
    for damaged in (b"", content.replace(b"total", b"totem")):
        file.write_bytes(damaged)
        assert run(toy) == (11, False)
    assert run(toy) == (11, True)


def test_a_cache_that_fills_up_in_mid_write_is_done_without(toy):
    pytest.importorskip("resource")
    assert run(toy, "from resource import *; setrlimit(RLIMIT_FSIZE, (2000, 2000))") == (11, False)
    assert not [path for path in (toy / "cache").rglob("*") if path.is_file()]
