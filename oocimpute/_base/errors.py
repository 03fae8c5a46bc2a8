"""Every error and warning that the package raises on purpose."""

import inspect
import warnings
from importlib import import_module
from types import ModuleType


class OocImputeError(Exception):
    """The base of every error that oocimpute raises on purpose."""


class OocImputeWarning(UserWarning):
    """The category of every warning that oocimpute gives."""


class DataError(OocImputeError, ValueError):
    """The input is malformed, ambiguous or empty."""


class SettingError(OocImputeError, ValueError):
    """An argument is wrong whatever the data."""


class ConflictError(OocImputeError, ValueError):
    """The call does not fit what is there: another run, a held lock, too small a budget."""


class NotFoundError(OocImputeError, FileNotFoundError):
    """A file, store, run or model is not there."""


class UnknownIdError(OocImputeError, KeyError):
    """An id was not in the training data."""

    def __str__(self) -> str:
        return Exception.__str__(self)  # KeyError would quote the whole message.


class DamageError(OocImputeError):
    """Something that we wrote is no longer as we wrote it."""


class StorageError(OocImputeError, OSError):
    """The disk or object store refused a read or write."""


class MissingExtraError(OocImputeError, ImportError):
    """An optional dependency is not installed."""


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("oocimpute.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OocImputeWarning, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, which is not installed; "
            f"run: pip install 'oocimpute[{extra}]' (in a clone: pip install '.[{extra}]')"
        ) from error
