"""Two writers compete for one target, while signals and the storage work against them."""

import os
import random
import shutil
import signal
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from werkzeug import Request, Response

import oocimpute as oi
from oocimpute._disk import lease
from tests.object_store import ObjectStore, refusal
from tools._harness import timed
from tools.drills._harm import PATIENCE, isolated, require, start

JOBS = ("ingest", "save", "soft_impute")
_VERSIONS = ("old", "first", "second", "last")
_FIRST_SIGNALS = (None, signal.SIGINT, signal.SIGKILL, signal.SIGSTOP, signal.SIGSTOP)
_SECOND_SIGNALS = (None, None, signal.SIGINT, signal.SIGKILL)
_TARGET = "k[0-9]"  # As a glob, it would match its neighbour.
_LEASE_SECONDS = 1.5


class Disk:
    """A local folder, with the methods of an `ObjectStore`."""

    def __init__(self, path: Path) -> None:
        self.path, self.url = path, str(path)

    def objects(self, prefix: str = "") -> dict[str, bytes]:
        files = {str(p.relative_to(self.path)): p for p in self.path.rglob("*") if p.is_file()}
        return {key: file.read_bytes() for key, file in files.items() if key.startswith(prefix)}

    def put(self, objects: dict[str, bytes]) -> None:
        for key, content in objects.items():
            (self.path / key).parent.mkdir(parents=True, exist_ok=True)
            (self.path / key).write_bytes(content)

    def clear(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)


class Weather:
    """Delays requests, fails them, loses their replies, or fails them and lands them later."""

    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self.late: list[Callable[[], Response]] = []
        self._slow: list[threading.Event] = []

    def __call__(self, request: Request, carry_out: Callable[[], Response]) -> Response:
        rng = self._rng
        self.land(chance=0.01)
        is_change = request.method not in ("GET", "HEAD")
        is_commit = request.path.endswith("zarr.json") and "-g" not in request.path
        is_decisive = is_change and (is_commit or request.method != "PUT")
        odds = 0.25 if is_decisive else 0.04 if is_change and "-lock" in request.path else 0.004
        if rng.random() >= odds:
            return carry_out()
        fate = rng.choice(["slow", "failed", "reply lost", "late", "late"])
        if fate == "slow":
            self._slow.append(is_over := threading.Event())
            try:
                time.sleep(rng.uniform(0, 1.5 * _LEASE_SECONDS))
                return carry_out()
            finally:
                is_over.set()
        if fate == "reply lost":
            carry_out()
        elif fate == "late":
            self.late.append(carry_out)
        return rng.choice([refusal(500), refusal(400, "Dropped")])  # The client retries a 500.

    def wait_for_the_slow(self) -> None:
        """A killed writer's slow request is still a competitor, which may make another give way."""
        for is_over in self._slow:
            is_over.wait()

    def land(self, chance: float) -> None:
        for carry_out in [*self.late]:
            if self._rng.random() < chance:
                with suppress(ValueError):  # Another of the server's threads was quicker.
                    self.late.remove(carry_out)
                    carry_out()


class Race:
    def __init__(self, place: Disk | ObjectStore, work: Path) -> None:
        self.place, self.target = place, f"{place.url}/{_TARGET}"
        self.mirror = Disk(work / "mirror")
        rng = np.random.default_rng(0)
        self.data = {
            version: np.where(rng.random((12, 8)) < 0.7, rng.normal(size=(12, 8)), np.nan)
            for version in _VERSIONS
        }
        self.models = {version: self._fit(version, None, False).best for version in _VERSIONS}
        self.old, self.seconds = {}, {}
        for job in JOBS:
            self._write(job, "old", work / job, False)
            self.old[job] = Disk(work / job).objects()
            place.clear()
            self.seconds[job] = timed(isolated, partial(self._attempt, job, "first", False))[0]

    def trial(self, job: str, rng: random.Random) -> str:
        place, has_old = self.place, rng.random() < 0.7
        theirs = {f"k7/{key}": content for key, content in self.old[job].items()}
        theirs |= {"k7/scratch/notes": b"1", f"{_TARGET}2/zarr.json": b"2", "notes": b"3"}
        place.clear()
        if has_old:
            place.put({f"{_TARGET}/{key}": content for key, content in self.old[job].items()})
            theirs[f"{_TARGET}/notes"] = b"4"
        place.put(theirs)

        overwrite, weather = has_old or rng.random() < 0.5, Weather(rng)
        place.meddle = weather
        done = self._compete(job, overwrite, rng)
        place.meddle = None
        require(overwrite or len(done) < 2, "both writers succeeded, with no overwrite")
        weather.wait_for_the_slow()
        weather.land(chance=0.5)
        found = isolated(partial(self._version, job))
        allowed = {"first", "second", "unfinished"} if overwrite or not done else {*done}
        allowed |= set() if done else {"old" if has_old else "nothing"}
        require(found in allowed, f"it holds {found}, after the success of {done}")

        # The other late requests land on top of an undisturbed write.
        answer = isolated(partial(self._attempt, job, "last", True))
        require(answer == "done", f"an undisturbed write was {answer}")
        left = len(place.objects().keys() - theirs.keys()) - len(self.old[job])
        require(left == 0, f"{left} files were left")
        weather.land(chance=1)
        require(isolated(partial(self._version, job)) == "last", "a late request undid a write")
        now = place.objects()
        outside = {key for key in now if not key.startswith(f"{_TARGET}/")}
        changed = [key for key in {*outside, *theirs} if now.get(key) != theirs.get(key)]
        require(not changed, f"it changed what is not its own: {changed}")
        return {
            "nothing": "nothing, as before",
            "old": "the old one, whole",
            "unfinished": "the new run, unfinished but sound",
        }.get(found, "a new one, whole")

    def _compete(self, job: str, overwrite: bool, rng: random.Random) -> list[str]:
        """Each writer may get a signal. Gives those who were told that they succeeded."""

        def writer(version: str, delay: float, pipe: Connection) -> None:
            with suppress(KeyboardInterrupt):
                try:
                    time.sleep(delay)
                    pipe.send(self._attempt(job, version, overwrite))
                except Exception:
                    pipe.send(traceback.format_exc())
            os._exit(0)

        seconds = self.seconds[job]
        delays = {"first": 0.0, "second": rng.uniform(0, seconds)}
        signals = {"first": rng.choice(_FIRST_SIGNALS), "second": rng.choice(_SECOND_SIGNALS)}
        writers = {name: start(partial(writer, name, delay)) for name, delay in delays.items()}
        first, second = writers["first"][0], writers["second"][0]
        try:
            for name, (child, _) in writers.items():
                child.join(rng.uniform(0, seconds))
                if (number := signals[name]) and child.is_alive():
                    os.kill(child.pid, number)
            if signals["first"] == signal.SIGSTOP and first.is_alive():
                second.join(rng.uniform(0, 2 * seconds + _LEASE_SECONDS))
                os.kill(first.pid, signal.SIGCONT)
            answers = {}
            for name, (child, pipe) in writers.items():
                child.join(PATIENCE)
                require(not child.is_alive(), f"the {name} writer hung")
                with suppress(EOFError):
                    answers[name] = pipe.recv()
                    require(answers[name].startswith(("done", "refused")), answers[name])
                is_cut_off = signals[name] in (signal.SIGINT, signal.SIGKILL)
                require(is_cut_off or name in answers, f"the {name} writer crashed")
        finally:
            for child in (first, second):
                child.kill()
                child.join()
        return [name for name, answer in answers.items() if answer == "done"]

    def _attempt(self, job: str, version: str, overwrite: bool) -> str:
        """Only ever in a child. It waits for a lock for as long as a dead writer's can last."""
        lease.LEASE_SECONDS = _LEASE_SECONDS
        deadline = time.monotonic() + 4 * _LEASE_SECONDS
        while True:
            try:
                self._write(job, version, self.target, overwrite)
                return "done"
            except oi.OocImputeError as error:
                if "is locked" not in str(error) or time.monotonic() > deadline:
                    return f"refused: {error}"
            time.sleep(self.seconds.get(job, 0) / 10)

    def _write(self, job: str, version: str, path: Any, overwrite: bool) -> None:
        if job == "ingest":
            oi.ingest(self.data[version], path, overwrite=overwrite, progress=False)
        elif job == "save":
            self.models[version].save(path, overwrite=overwrite)
        else:
            self._fit(version, path, overwrite)

    def _fit(self, version: str, path: Any, overwrite: bool) -> "oi.Run":
        settings = {"lams": [2], "threads": 1, "progress": False}
        return oi.soft_impute(self.data[version], path, overwrite=overwrite, **settings)

    def _version(self, job: str) -> str:
        """Which one the target holds, once every file has been checked: in a copy, for speed."""
        self.mirror.clear()
        self.mirror.put(self.place.objects(f"{_TARGET}/"))
        opener = {"ingest": oi.open_store, "save": oi.load_model, "soft_impute": oi.open_run}[job]
        try:
            found = opener(self.mirror.path / _TARGET)
        except FileNotFoundError:
            return "nothing"
        found.__wrapped__.verify()
        if job == "ingest":
            cells, right = found.to_scipy().toarray(), self.data
        elif job == "soft_impute" and len(found) == 0:
            return "unfinished"
        else:
            model = found if job == "save" else found.best
            cells, right = _cells(model), {name: _cells(m) for name, m in self.models.items()}
            if job == "soft_impute":
                model.recommend(0)  # It needs the run's store.
        matches = (name for name in right if np.allclose(cells, np.nan_to_num(right[name])))
        return next(matches, "a mixture")


def _cells(model: "oi.Model") -> np.ndarray:
    return model.u * model.d @ model.v.T
