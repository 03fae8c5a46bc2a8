"""What the fields of a log are likely to be, and what to say of those that are passed over."""

import re

from oocimpute._base.errors import DataError
from oocimpute._base.missing import is_missing
from oocimpute._read.batches.cells import show
from oocimpute._read.batches.source import Report
from oocimpute._read.detect.field_evidence import Evidence, Field, Roles
from oocimpute._read.detect.kinds import are_dates, are_epochs
from oocimpute._read.detect.names import (
    field_name,
    is_amount_name,
    is_id_name,
    is_unnamed,
    meaning_of_name,
    plain,
    words_of,
)

_MONEY = re.compile(
    r"(?i)price|cost|revenue|total$|discount|tax|shipping"
    r"|\b(sales?|spend|spent|paid|payment|disc|fee|profit|margin|gmv|usd|eur|gbp|(net|gross) \w+"
    r"|(order|basket|line|purchase|transaction) (value|amount))\b"
)
_STOCK_CODES = {"sku", "stockcode", "productcode", "itemcode", "ean", "upc", "gtin", "barcode"}
_BUYER = re.compile("(household|shopper|buyer|client)(id|key|no|number)?")
_SERIAL = re.compile(
    r"(id|no|nr|num|number|code|key|ref|order|invoice|session|transaction|basket|receipt|ticket"
    r"|store|shop|position|rank|index|year|month|week|day|weekday|hour)$"
    r"|(order|invoice|session|transaction|txn|basket|receipt|event|visit|category)(id|no|nr)$"
)
_FLAG = re.compile(r"^(is|has|was) |\b(flag|returned|refunded|cancell?ed)$")
_EVENT = re.compile("(event|action|behaviou?r|interaction|activity)(type|name|kind)?|type")
_EVENT_WORD = re.compile(r"(?i)(page)?_?view|click|(add.?to.?)?cart|purchase|buy|transaction|pv")
_WEIGHT = re.compile(r"\b(w|wt|wgt|weights?|confidence|precision)$")


def in_a_log(known: Evidence, roles: Roles, free: list[Field]) -> tuple[Roles, list[Field]]:
    """In a shop's orders a stock code is the item, and a quantity, never a price, is the value."""
    if not known.has_names:
        return roles, free
    buyers = [one for one in free if _BUYER.fullmatch(plain(one.name))]
    if "col" in roles and len(buyers) == 1:
        roles = {"row": buyers[0]} | roles
    codes = [one for one in free if plain(one.name) in _STOCK_CODES]
    if "row" in roles and len(codes) == 1:
        roles = {"col": codes[0]} | roles
    free = [one for one in free if one not in roles.values()]
    if known.bare_pairs and {"row", "col"} <= roles.keys():
        free = [one for one in free if not _is_no_interest(one, known)]
        counts = [one for one in free if meaning_of_name(one.name) and one.may_be_values]
        roles = {"value": counts[0]} | roles if len(counts) == 1 else roles
    return roles, [one for one in free if one not in roles.values()]


def _is_no_interest(field: Field, known: Evidence) -> bool:
    """A price, a serial number, a flag, or a number that most lines lack."""
    words = words_of(field.name)
    if _MONEY.search(words):
        return True
    if meaning_of_name(field.name):
        return False
    lacking = sum(is_missing(cell, known.options.any_marker) for cell in field.cells)
    is_rare = 2 * lacking > len(field.cells) and not is_amount_name(field.name)
    return _is_serial(field) or is_rare or bool(_FLAG.search(words))


def _is_serial(field: Field) -> bool:
    return bool(_SERIAL.match(words_of(field.name).rpartition(" ")[2]))


def check_ids_are_no_times(known: Evidence, by_order: Roles, unused: list[Field]) -> None:
    """Only their places made these fields the ids. Nobody wants a time recommended."""
    for role, one in by_order.items():
        are_stamps = are_epochs(one.cells) and 10 * len({*one.cells}) > 9 * len(one.cells) > 9
        if role != "value" and (are_dates(one.cells) or (are_stamps and len(known.kept) > 2)):
            others = sorted([*by_order.values(), *unused], key=lambda other: other.at)
            ids = [other.name or other.at for other in others if other is not one][:2]
            raise DataError(
                f"{known.where}: {field_name(known.names, one.at)}, where the "
                f"{'users' if role == 'row' else 'items'} would be, holds times such as "
                f"{show(one.cells[0])}",
                "name the fields with $row and $col, or keep only the pairs with $keep_cols",
                keep_cols=ids if len(ids) == 2 and len(by_order) > 1 else None,
            )


def is_no_value(field: Field, known: Evidence) -> bool:
    """Whether nobody could mean it for the entries' values."""
    if field.is_time or not any(field.cells):
        return True
    if not known.has_names or is_amount_name(field.name):
        return False
    is_worded = 2 * field.words > len(field.cells) and not re.search(r"\d", field.cells[0][:2])
    return is_worded or _is_serial(field) or is_id_name(field.name) or is_unnamed(field.name)


def remark(known: Evidence, roles: Roles, report: Report) -> None:
    """Say what was guessed or passed over, wherever another choice would change the result."""
    value, where = roles.get("value"), known.where
    is_log = known.bare_pairs and "value" not in known.stated and not known.events
    unused = [one for one in known.kept if one not in roles.values()]
    if is_log and value and known.has_names and not is_amount_name(value.name):
        report.doubt(
            "value",
            f"{where}: {field_name(known.names, value.at)} was taken for the value",
            "confirm that with $value, or count the lines with $skip_cols",
            value=value.name or value.at,
            skip_cols=value.name or value.at,
        )
    for one in unused:
        title, key = f"{where}: {field_name(known.names, one.at)}", one.name or one.at
        if one.may_be_values and _WEIGHT.search(words_of(one.name)):
            if "weight" not in known.extras:
                remedy = "to weight the entries by it, use $weight; if not, $skip_cols"
                problem = f"{title} was passed over"
                report.doubt("weight", problem, remedy, weight=key, skip_cols=key)
        elif value is None and _has_events(one):
            report.doubt(
                "events",
                f"{title} was passed over, so every line counts alike",
                "say what each event is worth with $value $events, changing each 1; if they are "
                "alike, $skip_cols",
                value=key,
                events=",".join(f"{name}=1" for name in list(dict.fromkeys(one.cells))[:5]),
                skip_cols=key,
            )
        elif one.is_time and known.bare_pairs and "time" not in known.extras:
            report.note(f"passed over the times in {field_name(known.names, one.at)} (see --time)")
    numbers = [one for one in unused if one.may_be_values and not is_unnamed(one.name)]
    if is_log and numbers:
        names = ", ".join(show(one.name) for one in numbers[:8])
        report.note(f"passed over the numbers in {names} (see --value)")


def _has_events(field: Field) -> bool:
    return bool(_EVENT.fullmatch(plain(field.name)) or any(map(_EVENT_WORD.fullmatch, field.cells)))
