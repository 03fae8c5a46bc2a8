"""Decide which fields of an entry hold the row id, the column id and the value."""

import re
from contextlib import suppress
from dataclasses import replace

from oocimpute._base.errors import DataError, Either
from oocimpute._read.batches.cells import is_number, show
from oocimpute._read.batches.fields import Fields
from oocimpute._read.batches.source import Source
from oocimpute._read.batches.times import is_instant
from oocimpute._read.detect import logs
from oocimpute._read.detect.field_evidence import Evidence, Field, Roles, gather
from oocimpute._read.detect.kinds import Sample, are_distinct, are_epochs, are_whole, seems_a_hole
from oocimpute._read.detect.names import (
    ROLES,
    Names,
    field_name,
    is_amount_name,
    is_id_name,
    is_label_name,
    is_remark_name,
    is_time_name,
    is_unnamed,
    listed,
    meaning_of_name,
    own_markers,
    plain,
)
from oocimpute._read.detect.wide_signs import is_fraction, sign_of_wide

_IDS = ROLES[:2]
_SETTLE = (
    "for a table with a row on each line, use $format; for one entry on each line, "
    "name the columns with $row, $col and $value (or $triples)"
)
_AMOUNT = re.compile(
    r"(?i)grade|mark|points|score|rating|value|quantity|qty|count(?!r|y)|amount|price|weight|result"
)


def choose_fields(
    names: Names, width: int, sample: Sample, source: Source, where: str, may_be_wide: bool = True
) -> Fields:
    """Decide, or raise. The choice is recorded in `source`, for its report and its later files."""
    evidence = gather(names, width, sample, source, where)
    try:
        roles, names = decide(evidence, may_be_wide), evidence.names
    except DataError:
        if not (source.may_count and (pairs := _only_pairs(evidence))):
            raise
        roles, names, evidence = pairs, evidence.names, replace(evidence, bare_pairs=True)
    if not (source.pairs or source.earlier or source.ignores_values):
        logs.remark(evidence, roles, source.report)
    if value := roles.get("value"):
        source.may_lose_lines |= source.bare_pairs and value not in evidence.stated.values()
        source.may_lose_lines |= not is_amount_name(value.name) and "value" not in evidence.stated
    chosen = {role: one.at for role, one in roles.items()}
    places = [evidence.folders.get(one, one.at) for one in roles.values()]
    titles = [field_name(names, at) for at in chosen.values()]
    if "value" in chosen:
        own = own_markers(source, names, width, [chosen["value"]])
        source.markers = own.get(chosen["value"], source.options.missing)
    elif not source.pairs:
        places, titles, source.counts_pairs = [*places, "1"], [*titles, "1 for each pair"], True
    shown, extras = [*ROLES[: len(titles)], *evidence.extras], evidence.extras
    places += [evidence.folders.get(one, one.at) for one in extras.values()]
    titles += [field_name(names, one.at) for one in extras.values()]
    source.report.columns = ", ".join(map("{} = {}".format, shown, titles))
    roles, events = roles | extras, evidence.events if "value" in roles else None
    chosen = {role: one.at for role, one in roles.items()}
    source.counts_events |= bool(events)
    if not source.reading.width:
        source.reading = source.reading._replace(
            names={role: one.name for role, one in roles.items() if one.name},
            positions=chosen if max(chosen.values()) < width else {},
            width=width,
            events=events,
            values=meaning_of_name(roles["value"].name) if "value" in roles else None,
        )
    elif source.stores:  # The store's next additions are to have these too.
        named = {role: one.name for role, one in extras.items() if one.name}
        source.reading = source.reading._replace(
            names=source.reading.names | named, events=events or source.reading.events
        )
    time = extras.get("time")
    cells = [] if time is None else time.cells or [evidence.folders.get(time, "")]
    has_instants = sum(map(is_instant, cells)) > sum(map(is_number, cells))
    return Fields(tuple(places), titles, tuple(extras), events, has_instants)


def _only_pairs(known: Evidence) -> Roles | None:
    """The ids, if they look like ids, and no other field could be meant for the values."""
    with suppress(DataError):
        roles = decide(replace(known, bare_pairs=True))
        others = [one for one in known.kept if one not in roles.values()]
        ids = [cell for one in roles.values() for cell in one.cells]
        is_named = known.options.format == "triples" or {*_IDS} <= {*known.stated, *known.usual}
        are_ids = is_named or not any(map(is_fraction, ids))
        if are_ids and "value" not in roles and all(logs.is_no_value(one, known) for one in others):
            return roles
    return None


def decide(known: Evidence, may_be_wide: bool = True) -> Roles:
    """Roles go by the user's word, by names, by folders, and last by order. It changes nothing."""
    is_told = known.options.format == "triples" or known.options.names_columns
    is_told |= bool(known.extras or known.events)
    has_strange_names = known.has_names and len(known.usual) < 2
    roles = _by_name(known)
    if has_strange_names and known.has_earlier_columns and not is_told:
        raise _unsettled(f"{known.where} has the columns of the table before it")
    roles |= _as_before(known, roles)
    if known.events and "value" not in roles:
        roles["value"] = _field_of_events(known, roles)
    free = [one for one in known.kept if one not in roles.values() and not _is_extra(one, known)]
    roles |= _from_folders(known, roles, len(free))
    roles, free = logs.in_a_log(known, roles, free)

    if known.ignores_values:
        roles.pop("value", None)
    wanted = ROLES if _has_values(known, roles, free) else _IDS
    open_roles = [role for role in wanted if role not in roles]
    if known.has_names and open_roles:
        if is_unnamed(known.names[0]) and known.fields[0] in free and not (roles or is_told):
            raise _unsettled(f"{known.where} may be a wide table: its first column has no name")
        free = _candidates(known, open_roles, free, alone=not roles)
    if len(free) < len(open_roles):
        raise _too_few(known, open_roles, len(free))
    is_sure = is_told or (roles and (not known.has_names or {*_IDS} <= {*roles}))
    roles, unused = roles | dict(zip(open_roles, free, strict=False)), free[len(open_roles) :]
    if known.bare_pairs and known.options.format != "triples":
        logs.check_ids_are_no_times(known, {role: roles[role] for role in open_roles}, unused)

    places = [roles[role].at for role in wanted]
    if "value" in wanted and known.options.value is None and not known.events:
        _check_values(known, roles["value"], unused, is_by_order="value" in open_roles)
    if may_be_wide and not is_sure and "value" in wanted and max(places) < known.width:
        extras = [] if known.has_names else [one.at for one in unused]
        if sign := sign_of_wide(known.sample, places, extras, has_strange_names):
            raise _unsettled(f"{known.where} may be a wide table: {sign}")
    return {role: roles[role] for role in wanted}


def _by_name(known: Evidence) -> Roles:
    usual = _unclaimed(known.usual, known.stated)
    for role, one in usual.items():
        if sum(other.name == one.name for other in known.kept) > 1:
            problem = f"{known.where} has several columns named {show(one.name)}"
            raise DataError(problem, f"choose one by its position with ${role}")
    return known.stated | usual


def _unclaimed(offers: Roles, roles: Roles) -> Roles:
    taken = roles.values()
    return {role: one for role, one in offers.items() if role not in roles and one not in taken}


def _as_before(known: Evidence, roles: Roles) -> Roles:
    """Lines without a header are laid out as the fitted source was."""
    if roles.keys() & _IDS:
        return {}
    if known.is_before_unclear:
        raise DataError(
            f"{known.where} has no header, and its ids may be in the first two fields or "
            "where the training data had them",
            "for the latter use $row and $col",
            **{role: known.before[role].at for role in _IDS},
        )
    kept = (pair for pair in _unclaimed(known.before, roles).items() if pair[1] in known.kept)
    return {role: one for role, one in kept if role != "value" or known.events or one.may_be_values}


def _field_of_events(known: Evidence, roles: Roles) -> Field:
    """The one field in which the user's events occur."""
    names = (known.events or {}).keys()
    found = [one for one in known.kept if names & {*one.cells} and one not in roles.values()]
    found += [one for one, text in known.folders.items() if text in names]
    if len(found) != 1:
        problem = f"{known.where}: cannot tell which field has the events"
        raise DataError(problem, "name it with $value")
    return found[0]


def _is_extra(field: Field, known: Evidence) -> bool:
    """Whether it is an entry's remark or its time. In date,station,value the time is an id."""
    if not (value := known.usual.get("value")) or known.options.format == "triples":
        return False
    signs_of_a_stamp = (
        meaning_of_name(value.name) == "ratings",
        len(known.usual) > 1 or len(known.fields) > known.width,
        field.at > value.at,
        are_distinct(field.cells),
    )
    return is_remark_name(field.name) or (field.is_time and sum(signs_of_a_stamp) > 2)


def _from_folders(known: Evidence, roles: Roles, free: int) -> Roles:
    """A folder's field is taken if it is named as an id, or if the file has too few."""
    wanted = _IDS if known.pairs or known.bare_pairs else ROLES

    def lacking() -> int:
        return sum(role not in roles for role in wanted) - free

    for role, folder in known.usual_folders.items():
        own = [{*one.cells} for one in known.fields[: known.width] if not one.is_time]
        is_in_file = len(own) > 2 and {known.folders[folder]} in own[:2]
        is_named = is_label_name(folder.name) or folder.name == known.earlier_names.get(role)
        if role not in roles and (lacking() > 0 or (is_named and not is_in_file)):
            roles = roles | {role: folder}
    others = [one for one in known.folders if one not in (roles | known.extras).values()]
    open_ids = [role for role in _IDS if role not in roles]
    is_enough = 0 < lacking() <= min(len(others), len(open_ids))
    return roles | dict(zip(open_ids, others[-lacking() :] if is_enough else [], strict=False))


def _has_values(known: Evidence, roles: Roles, free: list[Field]) -> bool:
    if known.ignores_values or not known.bare_pairs:
        return not (known.pairs or known.ignores_values)
    named = [one for one in free if not (known.has_names and is_unnamed(one.name))]
    after_ids = named[sum(role not in roles for role in _IDS) :]
    return "value" in roles or any(one.may_be_values for one in after_ids)


def _candidates(known: Evidence, roles: list[str], free: list[Field], alone: bool) -> list[Field]:
    """The fields for these open roles, in order. `alone`: no other role is settled."""
    is_triples = known.options.format == "triples"
    if len(free) > len(roles):
        free = [one for one in free if not is_unnamed(one.name)]
    if len(free) > len(roles) and is_triples:
        free = [one for one in free if not _numbers_lines(one)]
    if len(free) > len(roles) or roles == ["value"]:
        free = [one for one in free if not is_time_name(one.name)]
    if len(free) > 1 and roles == ["value"]:
        free = [one for one in free if one.may_be_values]
    # Two columns of text and then one of numbers are entries, whatever text follows them.
    is_in_order = is_triples or [bool(one.words) for one in free[:4]] == [True, True, False, True]
    # Pairs may come with a column of values that they do not need.
    if len(free) > len(ROLES if alone else roles) and not (alone and is_in_order):
        fields, uses = listed(known.names), " and the ".join(roles)
        raise _unsettled(f"{known.where}: cannot tell which of {fields} to use for the {uses}")
    others = [one for one in free if not is_id_name(one.name)]
    is_exact = len(free) == len(roles) and "value" in roles
    if is_exact and len(others) == 1 and _AMOUNT.search(others[0].name):
        return sorted(free, key=lambda one: one in others)  # as in student_id,grade,course_id
    return free


def _numbers_lines(field: Field) -> bool:
    """Whether it is a database's key or a frame's index, before the entry's own fields."""
    is_named = field.at == 0 and plain(field.name) in ("id", "index", "rowid", "rownr", "no")
    return is_named and are_whole(field.cells) and are_distinct(field.cells)


def _check_values(known: Evidence, field: Field, unused: list[Field], is_by_order: bool) -> None:
    """Refuse words as the values, and ids or times if only their position chose them."""
    cells, is_id = field.cells, is_id_name(field.name)
    is_timed = field.is_time and (are_epochs(cells) or "stamp" in field.name.lower())
    is_worded = field.words == len(cells) > 0 and not any(map(seems_a_hole, cells))
    is_guess = is_by_order and known.options.format != "triples"
    if not (is_worded or (is_guess and (is_timed or is_id))):
        return
    kind = "words" if is_worded else "ids" if is_id else "times"
    problem = (
        f"{known.where}: {field_name(known.names, field.at)}, where the values would be, holds "
        f"{kind} such as {show(cells[0] if cells else '')}"
    )
    if others := [one for one in unused if one.may_be_values]:
        best = max(others, key=lambda one: len({*one.cells}) > 1)
        raise DataError(problem, "name their column, as in $value", value=best.name or best.at)
    if is_timed or is_id or (len(cells) > 2 and not re.search(r"\d", "".join(cells))):
        raise _for_ranking(problem, "name their column with $value")


def _too_few(known: Evidence, open_roles: list[str], free: int) -> DataError:
    value = "" if known.pairs or known.bare_pairs else " and a value"
    has = f"the columns are {listed(known.names)}"
    has = has if known.has_names else f"lines have {known.width} field(s)"
    problem = f"{known.where}: each entry needs a row id, a column id{value}, but {has}"
    lacked = {"row": "user (row id)", "col": "item (column id)", "value": "value"}
    if known.has_names and len(open_roles) == 1:
        problem += f", with no field for the {lacked[open_roles[0]]}"
    remedy = "if that is not so, set $delimiter or $format, or $row, $col and $value"
    lacks_only_values = value and open_roles[free:] == ["value"]
    return _for_ranking(problem, remedy) if lacks_only_values else DataError(problem, remedy)


def _for_ranking(problem: str, remedy: str) -> DataError:
    ranking = Either("fit_ranking", "fit --method ranking")
    return DataError(problem, f"{remedy}; for pairs that have no values, use $how", how=ranking)


def _unsettled(problem: str) -> DataError:
    triples = Either("format='triples'", "--format triples")
    return DataError(problem, _SETTLE, format="wide", triples=triples)
