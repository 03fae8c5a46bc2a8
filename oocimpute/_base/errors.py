"""Every error and warning that the package raises on purpose.

Each takes what went wrong and, apart from that, its remedy:

    DataError(f"{name} has a bad line", "use $on_bad, or check $delimiter", on_bad="skip")

Python shows "use on_bad='skip', or check delimiter=", and the command line "use --on-bad skip, or
check --delimiter". The user's own text belongs in the problem or in a value, never in the remedy.
"""

import inspect
import re
import shlex
import warnings
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple


class Either(NamedTuple):
    """The text for a `$name` in Python and at the command line, where it is no plain keyword."""

    python: str
    shell: str


class Remediable(Exception):
    """Keeps the problem and the remedy apart, to be worded later for Python or for the shell."""

    def __init__(self, problem: str = "", remedy: str = "", /, **values: Any) -> None:
        self.problem, self.remedy, self.values = problem, remedy, values
        super().__init__(self.spelt(for_shell=False))

    def __str__(self) -> str:
        return self.spelt(for_shell=False)

    def spelt(self, for_shell: bool) -> str:
        spell = _flag if for_shell else _keyword
        remedy = re.sub(r"\$(\w+)", lambda at: spell(at[1], self.values.get(at[1])), self.remedy)
        return "; ".join(str(part) for part in (self.problem, remedy) if part)


def _keyword(name: str, value: Any) -> str:
    if isinstance(value, Either):
        return value.python
    return f"{name}=" if value is None else f"{name}={value!r}"


def _flag(name: str, value: Any) -> str:
    if isinstance(value, Either):
        return value.shell
    flag = ("--no-" if value is False else "--") + name.replace("_", "-")
    if value is None or isinstance(value, bool):
        return flag
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    word = shlex.quote(text) if text.isprintable() else repr(text)
    return f"{flag}={word}" if text.startswith("-") else f"{flag} {word}"


class OocImputeError(Remediable):
    """The base of every error that oocimpute raises on purpose."""


class OocImputeWarning(Remediable, UserWarning):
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


class DamageError(OocImputeError):
    """Something that we wrote is no longer as we wrote it."""


class StorageError(OocImputeError, OSError):
    """The disk or object store refused a read or write."""


class MissingExtraError(OocImputeError, ImportError):
    """An optional dependency is not installed."""


def warn(problem: str, remedy: str = "", /, **values: Any) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("oocimpute.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(OocImputeWarning(problem, remedy, **values), stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, which is not installed; "
            f"run: pip install 'oocimpute[{extra}]' (in a clone: pip install '.[{extra}]')"
        ) from error
