"""Write the reference page from the docstrings and the commands' help.

python -m tools.reference > docs/reference.md
"""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import click

import oocimpute as oi
from oocimpute._cli import main
from oocimpute.sklearn import SoftImputer

_SECTION = re.compile(r"^(\w+)\n-+$", re.MULTILINE)  # of a docstring in NumPy's style
_ITEM = re.compile(r"^(\S.*)((?:\n +.*)*)", re.MULTILINE)


def signature(function: Any) -> str:
    """Names, kinds and defaults."""
    whole = inspect.signature(function)
    bare = [part.replace(annotation=part.empty) for part in whole.parameters.values()]
    return str(whole.replace(parameters=bare, return_annotation=whole.empty))


def flowed(text: str) -> str:
    return " ".join(text.replace("``", "`").split())


def row(*cells: str) -> str:
    return "| " + " | ".join(flowed(cell).replace("|", r"\|") for cell in cells) + " |"


def table(headings: tuple[str, ...], rows: list[str]) -> Iterator[str]:
    if rows:
        yield "\n".join([row(*headings), row(*["---"] * len(headings)), *rows])


def described(thing: Any) -> Iterator[str]:
    summary, *sections = _SECTION.split(inspect.getdoc(thing) or "")
    yield from map(flowed, summary.strip().split("\n\n"))
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        items = [(*head.partition(" : ")[::2], text) for head, text in _ITEM.findall(body)]
        if title == "Returns":
            for name, kind, text in items:
                yield flowed(f"Returns {name}{f' ({kind})' * bool(kind)}. {text}")
        else:
            yield from table((title, "", ""), [row(f"`{name}`", *rest) for name, *rest in items])


def function(name: str, called: Any) -> Iterator[str]:
    yield f"### {name}"
    yield f"`{name}{re.sub(r'^[(]self(, )?', '(', signature(called))}`"
    yield from described(called)


def members(kind: type) -> Iterator[str]:
    public = {name: member for name, member in vars(kind).items() if not name.startswith("_")}
    methods = {name: member for name, member in public.items() if inspect.isfunction(member)}
    attributes = [name for name in public if name not in methods and public[name].__doc__]
    yield from table(
        ("Attribute", ""), [row(f"`{name}`", public[name].__doc__) for name in attributes]
    )
    for name, method in methods.items():
        yield from function(f"{kind.__name__}.{name}", method)


def public_bases(kind: type) -> list[str]:
    public = (
        base
        for base in kind.__mro__[1:]
        if hasattr(oi, base.__name__) or base.__module__ == "builtins"
    )
    found: list[type] = []
    for base in public:
        if not any(issubclass(nearer, base) for nearer in found):
            found.append(base)
    return [base.__name__ for base in found]


def library() -> Iterator[str]:
    things = {name: getattr(oi, name) for name in oi.__all__}
    kinds = {name: thing for name, thing in things.items() if inspect.isclass(thing)}
    errors = {name: kind for name, kind in kinds.items() if issubclass(kind, BaseException)}
    yield "## Functions"
    for name, thing in things.items():
        if name not in kinds:
            yield from function(name, thing)
    for name, kind in kinds.items():
        if name not in errors:
            yield from (f"## {name}", *described(kind), *members(kind))
    yield "## SoftImputer"
    yield f"`oocimpute.sklearn.SoftImputer{signature(SoftImputer)}`"
    yield from (*described(SoftImputer), *members(SoftImputer))
    yield "## Errors and warnings"
    rows = [
        row(f"`{name}`", ", ".join(public_bases(kind)), next(described(kind)))
        for name, kind in errors.items()
    ]
    yield from table(("Class", "Is a", ""), rows)


def flag(option: click.Option) -> str:
    choices = "|".join(getattr(option.type, "choices", ()))
    value = "" if option.is_flag else choices or option.metavar or "VALUE"
    return f"`{'/'.join(option.opts + option.secondary_opts)} {value}".rstrip() + "`"


def commands() -> Iterator[str]:
    yield "## Commands"
    explained = set()
    for name, command in sorted(main.commands.items(), key=lambda pair: -len(pair[1].params)):
        context = click.Context(command)
        arguments = [part for part in command.params if isinstance(part, click.Argument)]
        usage = " ".join(["oocimpute", name, *(part.make_metavar(context) for part in arguments)])
        yield from (f"### oocimpute {name}", f"`{usage}`")
        yield from map(flowed, inspect.cleandoc(command.help or "").replace("\b", "").split("\n\n"))
        options = [part for part in command.params if isinstance(part, click.Option)]
        flags = [(flag(part), "Required. " * part.required + (part.help or "")) for part in options]
        yield from table(("Flag", ""), [row(*line) for line in flags if line not in explained])
        if known := [line[0] for line in flags if line in explained]:
            yield f"As above: {', '.join(known)}."
        explained.update(flags)


def page() -> str:
    head = "# Reference", "`python -m tools.reference` writes this page from the docstrings."
    return "\n\n".join([*head, *library(), *commands()]) + "\n"


if __name__ == "__main__":
    print(page(), end="")
