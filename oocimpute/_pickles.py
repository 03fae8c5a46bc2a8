"""What keeps the pickles of earlier releases loading.

A pickle names each class by its module. When a pickled class moves, enter its old name here.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# A module that is gone: each of its classes, and where that is now.
_MOVED = {
    "_model.folding": {"FoldIn": "_ratings.folding.FoldIn", "Folder": "_ratings.folding.FoldIn"},
    "_model.surface": {"Side": "_model.predictor.Side", "Surface": "_model.predictor.Predictor"},
    "_solution.interest": {"Interest": "_ranking.interest.Interest"},
}


def keep_old_names() -> None:
    """Put a stand-in for each old module, which imports nothing until it is asked for a class."""
    for old, classes in _MOVED.items():
        module = ModuleType(f"oocimpute.{old}")
        vars(module)["__getattr__"] = partial(_moved, classes)
        sys.modules[module.__name__] = module


def upgraded(solution: Any) -> Any:
    """Release 2 pickled a ranking model as a plain `Solution` with an `interest`."""
    if type(solution).__name__ == "Solution" and vars(solution).get("interest"):
        return _find("_ranking.svd.kind.SvdSolution")(**vars(solution))
    return solution


def _moved(classes: dict[str, str], name: str) -> Any:
    if name not in classes:
        raise AttributeError(name)
    return _find(classes[name])


def _find(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"oocimpute.{module}"), name)
