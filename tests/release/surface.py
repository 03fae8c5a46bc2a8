"""The public surface as text. After a deliberate addition:

python -m tests.release.surface > tests/release/surface.txt
"""

import inspect

import click
import numpy as np

import oocimpute as oi
from oocimpute import sklearn
from oocimpute._cli import main
from tools.reference import signature


def members(instance):
    """Those that we define, whether on the class or on the instance."""
    ours = [kind for kind in type(instance).__mro__ if kind.__module__.startswith("oocimpute")]
    names = {name for holder in (instance, *ours) for name in vars(holder)}
    protocols = {"__len__", "__getitem__", "__iter__"}
    for name in sorted(name for name in names if not name.startswith("_") or name in protocols):
        member = inspect.getattr_static(instance, name)
        yield name + (signature(member) if inspect.isfunction(member) else "")


def library():
    for module in (oi, sklearn):
        for name in sorted(module.__all__):
            thing = getattr(module, name)
            is_called = inspect.isfunction(thing) or module is sklearn
            yield f"{module.__name__}.{name}{signature(thing) if is_called else ''}"
    table = np.array([[5, 3, np.nan], [4, np.nan, 1], [np.nan, 2, 1], [1, 1, 5]])
    store = oi.ingest(table)
    run = oi.soft_impute(store, lams=[1])
    for instance in (store, run, run[0], sklearn.SoftImputer().fit(table)):
        yield from (f"{type(instance).__name__}.{member}" for member in members(instance))


def commands():
    for name, command in sorted(main.commands.items()):
        arguments = [part for part in command.params if isinstance(part, click.Argument)]
        for place, argument in enumerate(arguments, 1):
            many = "..." if argument.nargs == -1 else ""
            optional = "" if argument.required else " (optional)"
            yield f"oocimpute {name} argument {place}{many}{optional}"
        options = [part for part in command.params if isinstance(part, click.Option)]
        yield from sorted(f"oocimpute {name} {flag(option)}" for option in options)


def flag(option):
    words = ["/".join(option.opts + option.secondary_opts)]
    if not option.is_flag:
        words.append("|".join(getattr(option.type, "choices", ["VALUE"])))
    words += ["(repeatable)"] * option.multiple + ["(required)"] * option.required
    return " ".join(words)


if __name__ == "__main__":
    print(*library(), *commands(), sep="\n")
