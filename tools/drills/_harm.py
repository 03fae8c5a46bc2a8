"""Ways to hurt a process or a folder, and a way to watch the result from a safe distance."""

import multiprocessing
import os
import random
import re
import threading
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

from oocimpute._run import RunWriter
from oocimpute._run.layout import SCRATCH

DAMAGES = ("flipped bit", "truncated", "missing", "swapped")
PATIENCE = 120  # seconds before a trial counts as hung

# Forking a process that has loaded its kernels makes a trial cost milliseconds.
_FORK = multiprocessing.get_context("fork")


class DrillError(Exception):
    """The library did not come through a fault as it promises."""


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise DrillError(complaint)


def isolated(check: Callable[[], object]) -> str:
    """What `check` returns in a child, as text. Raising, crashing and hanging are failures."""

    def answer(pipe: Connection) -> None:
        try:
            pipe.send((True, str(check())))
        except Exception as error:
            pipe.send((False, str(error) if type(error) is DrillError else traceback.format_exc()))

    child, pipe = start(answer)
    try:
        require(pipe.poll(PATIENCE), "it hung")
        passed, text = pipe.recv()
    except EOFError:
        child.join()
        raise DrillError(f"it crashed with exit code {child.exitcode}") from None
    finally:
        child.kill()
        child.join()
    require(passed, text)
    return text


def kill_after(delay: float, work: Callable[[], object]) -> tuple[bool, list[float]]:
    """SIGKILL `work` in a child. Gives whether it was still going, and the λs it had finished."""

    def victim(pipe: Connection) -> None:
        save, discard, telling = RunWriter.save, RunWriter.discard, threading.Lock()

        # A witness that does not rest on the disk, whose word is the thing on trial.
        def tell(writer: RunWriter, key: str, lam: float | None) -> None:
            if key != "best" and writer.location.path.parent.name != SCRATCH:
                with telling:
                    pipe.send((key, lam))

        def save_and_tell(writer, key, solution, then):  # type: ignore[no-untyped-def]
            save(writer, key, solution, lambda: (tell(writer, key, solution.lam), then()))

        def tell_and_discard(writer, key):  # type: ignore[no-untyped-def]
            writer.wait()
            tell(writer, key, None)  # A search drops the models of the variants that lost.
            discard(writer, key)

        RunWriter.save = save_and_tell  # type: ignore[method-assign,assignment]
        RunWriter.discard = tell_and_discard  # type: ignore[method-assign,assignment]
        work()
        os._exit(0)

    child, pipe = start(victim)
    time.sleep(delay)
    child.kill()
    child.join()
    require(child.exitcode in (0, -9), f"it failed by itself, with exit code {child.exitcode}")
    finished: dict[str, float | None] = {}
    while True:
        try:
            finished.update([pipe.recv()])
        except EOFError:
            return child.exitcode != 0, [lam for lam in finished.values() if lam is not None]


def start(target: Callable[[Connection], None]) -> tuple[multiprocessing.Process, Connection]:
    ours, theirs = _FORK.Pipe(duplex=False)
    child = _FORK.Process(target=target, args=(theirs,))
    child.start()
    theirs.close()
    return child, ours  # type: ignore[return-value]


def damage(folder: Path, how: str, rng: random.Random) -> Path:
    """Damage one file (or swap two) and give its path. Three times in four it is a chunk."""
    files = sorted((path for path in folder.rglob("*") if path.is_file()), key=_stable_name)
    is_chunk = rng.random() < 0.75
    files = [path for path in files if (path.name != "zarr.json") == is_chunk]
    target = rng.choice(files)
    content = bytearray(target.read_bytes())
    if how == "flipped bit":
        content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
        target.write_bytes(content)
    elif how == "truncated":
        target.write_bytes(content[: rng.randrange(len(content))])
    elif how == "missing":
        target.unlink()
    else:
        others = [path for path in files if path.read_bytes() != content]
        # One of the same size is the hardest to notice: it even carries a sound checksum.
        other = rng.choice([p for p in others if p.stat().st_size == len(content)] or others)
        target.write_bytes(other.read_bytes())
        other.write_bytes(content)
    return target


def listing(folder: Path) -> list[str]:
    """Every file and folder inside, named alike in any two sound copies."""
    return sorted(_stable_name(path.relative_to(folder)) for path in folder.rglob("*"))


def _stable_name(path: Path) -> str:
    return re.sub(r"-g[0-9a-f]{16}|(?<=fit)-\d+|(?<=lam)-[\d.]+", "", str(path))
