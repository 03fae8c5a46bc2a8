"""Decide which columns hold the row id, the column id and the value."""

import re
from collections.abc import Sequence

from oocimpute._base.errors import DataError
from oocimpute._read.batches.cells import is_value, show
from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.detect.wide_signs import Sample, sign_of_wide

ROLES = ("row", "col", "value")

# Best first, as `_plain` spells them.
_USUAL_NAMES = {
    "row": "user reviewer customer cust member visitor reader uid row",
    "col": "item movie asin parentasin product book isbn business anime film song track artist "
    "game app joke recipe article iid col column",
    "value": "rating overall value stars score val rate ratings bookrating userrating starrating "
    "reviewscore plays playcount",
}
# An id's name may have one of these endings. Any name with a first kind beats all with a second.
_ID_ENDINGS = (("id", "", "ids", "idx", "index"), ("no", "number", "key", "name", "title", "s"))
_RANKED = {
    role: [
        name + ending
        for endings in ((("",),) if role == "value" else _ID_ENDINGS)
        for name in names.split()
        for ending in endings
    ]
    for role, names in _USUAL_NAMES.items()
}
_RANKS = {role: {name: names.index(name) for name in names} for role, names in _RANKED.items()}
# Names that mean something only together.
_USUAL_TRIOS = {"u i r", "i j x", "i j v", "r c v", "source target weight"}
_LABEL_NAMES = {"id", "index", "row", "user", "userid", "customer", "name", "sample", "gene"}
_TIME_NAME = re.compile(r"^(time|ts|datetime)$|timestamp|date$|^(created|updated|unix|reviewtime)")
_SETTLE = (
    "For a table with a row on each line, use --format wide; for one entry on each line, "
    "name the columns with --row, --col and --value"
)


def _plain(name: str) -> str:
    """A name without case, punctuation or RecBole's type."""
    return re.sub(r":(token|float)(_seq)?$|[\W_]", "", name.lower())


def is_unnamed(name: str) -> bool:
    return not name or name.startswith(("Unnamed: ", "__index_level_"))


def is_label_name(name: str) -> bool:
    """Whether a wide table's first column, so named, says which row it is."""
    plain = _plain(name)
    ends_in_id = re.search(r"([\W_][iI][dD]|[a-z]I[dD])$", name) is not None
    return ends_in_id or plain in _LABEL_NAMES or name.startswith("Unnamed: ")


def find_column(key: str | int, names: Sequence[str] | None, width: int) -> int | None:
    """The position that a name or a position stands for. A name wins over a position."""
    if isinstance(key, str):
        if names and key in names:
            return names.index(key)
        loose = [at for at, name in enumerate(names or ()) if _plain(name) == _plain(key) != ""]
        if len(loose) == 1:
            return loose[0]
        if not re.fullmatch(r"[0-9]{1,9}", key):
            return None
    return int(key) if int(key) < width else None


def require_column(
    key: str | int, names: Sequence[str] | None, width: int, flag: str, where: str
) -> int:
    position = find_column(key, names, width)
    if position is None:
        known = f"the columns are {_listed(names)}" if names else f"it has {width} unnamed columns"
        raise DataError(f"{where} has no column {key!r} for {flag}; {known} (positions start at 0)")
    return position


def recognise(names: Sequence[str], options: ReadOptions) -> dict[str, int]:
    """The roles that these names settle, by the user's word or by custom."""
    found = {}
    for role in ROLES:
        key = getattr(options, role)
        if isinstance(key, str) and not key.isdigit():
            position = find_column(key, names, 0)
            if position is not None:
                found[role] = position
    if not found and " ".join(names[:3]).lower() in _USUAL_TRIOS:
        return {role: at for at, role in enumerate(ROLES)}
    # A nested field may go by its last name, if no whole name fits.
    plain = [(0, at, _plain(name)) for at, name in enumerate(names)]
    plain += [
        (1, at, _plain(name.rpartition(".")[2])) for at, name in enumerate(names) if "." in name
    ]
    for role in ROLES:
        ranked = [
            (nested, _RANKS[role][name], at)
            for nested, at, name in plain
            if name in _RANKS[role] and at not in found.values()
        ]
        if ranked and role not in found:
            found[role] = min(ranked)[2]
    return found


def choose_columns(
    names: Sequence[str] | None,
    width: int,
    sample: Sample,
    options: ReadOptions,
    *,
    pairs: bool,
    where: str,
) -> tuple[int, ...]:
    """The positions of row id, column id and (unless `pairs`) value, or a refusal to guess."""
    roles = ROLES[:2] if pairs else ROLES
    chosen = {
        role: require_column(getattr(options, role), names, width, f"--{role}", where)
        for role in roles
        if getattr(options, role) is not None
    }
    if len(set(chosen.values())) < len(chosen):
        raise DataError(f"{where}: --row, --col and --value must name different columns")
    skipped = {require_column(key, names, width, "--skip-cols", where) for key in options.skip_cols}
    usable = ["" if at in skipped else name for at, name in enumerate(names or ())]
    usual = recognise(usable, options)
    for role, position in usual.items():
        if role not in chosen and position not in chosen.values():
            chosen[role] = position
            _refuse_twins(usable, position, role, where)
    free = [at for at in range(width) if at not in skipped and at not in chosen.values()]
    open_roles = [role for role in roles if role not in chosen]
    if names and open_roles:
        free = _candidates(names, free, open_roles, chosen, sample, options, where)
    if len(free) < len(open_roles):
        wanted = "a row id and a column id" if pairs else "a row id, a column id and a value"
        found = f"the columns are {_listed(names)}" if names else f"lines have {width} field(s)"
        raise DataError(
            f"{where}: each entry needs {wanted}, but {found}. "
            "If that is not so, set --delimiter or --format, or --row, --col and --value"
        )
    chosen.update(zip(open_roles, free, strict=False))
    positions = tuple(chosen[role] for role in roles)
    told = options.format == "triples" or options.names_columns
    if not (pairs or told or {"row", "col"} <= usual.keys()):
        extras = [] if names else free[len(open_roles) :]
        strange_names = bool(names) and len(usual) < 2
        if sign := sign_of_wide(sample, positions, extras, strange_names):
            raise DataError(f"{where} may be a wide table: {sign}. {_SETTLE} (or --format triples)")
    return positions


def describe_columns(names: Sequence[str] | None, positions: Sequence[int]) -> str:
    return ", ".join(
        f"{role} = {field_name(names, at)}" for role, at in zip(ROLES, positions, strict=False)
    )


def field_name(names: Sequence[str] | None, position: int) -> str:
    named = names and position < len(names) and names[position]
    return f"field {show(named)}" if named else f"field {position}"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(show, names[:12])) + (", ..." if len(names) > 12 else "")


def _refuse_twins(names: Sequence[str], position: int, role: str, where: str) -> None:
    if names.count(names[position]) > 1:
        raise DataError(
            f"{where} has several columns named {show(names[position])}; "
            f"choose one by its position with --{role}"
        )


def _candidates(
    names: Sequence[str],
    free: list[int],
    open_roles: list[str],
    chosen: dict[str, int],
    sample: Sample,
    options: ReadOptions,
    where: str,
) -> list[int]:
    """The columns that may fill the roles which no name settled, if they leave no choice."""
    told = options.format == "triples" or options.names_columns
    if is_unnamed(names[0]) and 0 in free and not (chosen or told):
        raise DataError(f"{where} may be a wide table: its first column has no name. {_SETTLE}")
    if len(free) > len(open_roles):
        free = [at for at in free if not is_unnamed(names[at])]
    if open_roles == ["value"] or len(free) > len(open_roles):
        free = [at for at in free if not _TIME_NAME.search(_plain(names[at]))]
    if open_roles == ["value"] and len(free) > 1:
        free = [at for at in free if all(is_value(line[at], options.missing) for line in sample)]
    # Two columns of text and then one of numbers are entries, whatever follows them.
    numeric = [all(is_value(line[at], options.missing) for line in sample) for at in free[:4]]
    in_order = not chosen and (
        options.format == "triples" or numeric == [False, False, True, False]
    )
    # Pairs may come with a column of values that they do not need.
    if len(free) > (len(open_roles) if chosen else len(ROLES)) and not in_order:
        raise DataError(
            f"{where}: cannot tell which of {_listed(names)} to use for "
            f"{' and '.join('--' + role for role in open_roles)}. {_SETTLE}"
        )
    return free
