"""Opening whatever a path on the command line holds."""

from typing import TYPE_CHECKING

import oocimpute
from oocimpute._base.errors import NotFoundError, warn

if TYPE_CHECKING:
    from oocimpute import Model, Run, Store


def open_any(path: str) -> "Store | Run | Model":
    from oocimpute._disk import Location, kind_of

    location = Location.of(path)
    match kind_of(location):
        case "store":
            return oocimpute.open_store(path)
        case "run":
            return oocimpute.open_run(path)
        case "model":
            return oocimpute.load_model(path)
    if not location.exists():
        raise NotFoundError(f"there is nothing at {path}")
    if location.is_file():
        raise NotFoundError(f"{path} is a file, not a store, run or model; fit makes a run of data")
    raise NotFoundError(
        f"{path} is not a store, run or model; if writing one there was interrupted, "
        "run the same command again"
    )


def open_model(path: str) -> "Model":
    """A saved model, or the best one of a run."""
    found = open_any(path)
    if isinstance(found, oocimpute.Model):
        return found
    if isinstance(found, oocimpute.Store):
        raise NotFoundError(f"{path} is a store; make a run with: oocimpute fit {path} -o RUN")
    model = found.best
    if not found.__wrapped__.state.complete:
        figures = model.__wrapped__.figures_line()
        warn(f"{path} is unfinished; using its best model so far: {figures}")
    return model
