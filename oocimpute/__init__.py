"""Complete matrices larger than RAM with Soft-Impute."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from oocimpute import _pickles
from oocimpute._base.errors import (
    ConflictError,
    DamageError,
    DataError,
    MissingExtraError,
    NotFoundError,
    OocImputeError,
    OocImputeWarning,
    SettingError,
    StorageError,
    UnknownIdError,
)

if TYPE_CHECKING:
    from oocimpute._ingest import ingest
    from oocimpute._model import Model, load_model
    from oocimpute._ranking.api import fit_ranking
    from oocimpute._ratings.api import fit, hard_impute, soft_impute
    from oocimpute._run import Run, open_run
    from oocimpute._store import Store, open_store
    from oocimpute._tables.api import complete

__version__ = "0.3.0"

__all__ = [
    "ConflictError",
    "DamageError",
    "DataError",
    "MissingExtraError",
    "Model",
    "NotFoundError",
    "OocImputeError",
    "OocImputeWarning",
    "Run",
    "SettingError",
    "StorageError",
    "Store",
    "UnknownIdError",
    "complete",
    "fit",
    "fit_ranking",
    "hard_impute",
    "ingest",
    "load_model",
    "open_run",
    "open_store",
    "soft_impute",
]

# Imported on first use: Numba, Dask and Arrow take longer to load than `--help` may.
_HOMES = {
    "Model": "_model",
    "Run": "_run",
    "Store": "_store",
    "complete": "_tables.api",
    "fit": "_ratings.api",
    "fit_ranking": "_ranking.api",
    "hard_impute": "_ratings.api",
    "ingest": "_ingest",
    "load_model": "_model",
    "open_run": "_run",
    "open_store": "_store",
    "soft_impute": "_ratings.api",
}

_pickles.keep_old_names()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'oocimpute' has no attribute {name!r}")
    return getattr(import_module(f"oocimpute.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
