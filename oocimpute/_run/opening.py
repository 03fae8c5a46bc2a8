"""Opening whatever a path holds."""

import os

from oocimpute._base.errors import Either, NotFoundError
from oocimpute._disk import Location, kind_of
from oocimpute._model import Model, load_model
from oocimpute._run.run import Run, open_run
from oocimpute._store import Store, open_store


def open_any(path: str | os.PathLike[str]) -> Store | Run | Model:
    location = Location.of(path)
    match kind_of(location):
        case "store":
            return open_store(path)
        case "run":
            return open_run(path)
        case "model":
            return load_model(path)
    if not location.exists():
        raise NotFoundError(f"there is nothing at {path}")
    if location.is_file():
        raise NotFoundError(f"{path} is a file, not a store, run or model; fit makes a run of data")
    raise NotFoundError(
        f"{path} is not a store, run or model; if writing one there was interrupted, "
        "run the same command again"
    )


def open_model(path: str | os.PathLike[str]) -> Model:
    """A saved model, or the best one of a run."""
    found = open_any(path)
    if isinstance(found, Model):
        return found
    if isinstance(found, Store):
        fit = Either("fit()", f"oocimpute fit {path} -o RUN")
        raise NotFoundError(f"{path} is a store", "make a run with: $fit", fit=fit)
    return found.best
