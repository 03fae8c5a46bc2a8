"""What the name of a column says about it, and which column the user means by one."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

from oocimpute._base.errors import DataError
from oocimpute._read.batches.cells import show
from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.batches.source import Source

ROLES = ("row", "col", "value")

Names = Sequence[str] | None

# In order of preference, and spelt as `plain` returns them.
_USUAL_NAMES = {
    "row": "user reviewer customer cust member visitor reader uid row",
    "col": "item movie asin parentasin product book isbn business anime film song track artist "
    "game app joke recipe article iid col column",
    "value": "rating overall value stars score val rate ratings bookrating userrating starrating "
    "reviewscore plays playcount",
}
# The endings of an id's name. Any name with one of the first group (`item_id`) is preferred to
# any with one of the second (`item_name`).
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
_LABEL_PREFIX = re.compile(r"Unnamed: |(?i:id[ _.][a-z])")  # as in GEO's ID_REF
_COUNTER = "(no|nr|num|number|nummer|code|id)"
# Names for the thing that a row describes, such as `patient` or `store_no`.
_THING = re.compile(
    "(patient|subject|participant|proband|respondent|person|student|pupil|employee|household|"
    "client|animal|mouse|specimen|sample|record|well|plot|site|station|sensor|store|shop|school|"
    "country|region|state|county|district|city|product|item|sku|compound|protein|species|label|"
    "batch|lot|serial|zip|postcode|fips|subj|usubj|teilnehmer|probe|vp|mrn|seqn|[cefgiprsu]id|"
    "order|invoice|account|ticket|part|article|artikel|kunden?|customer|member|geo|ean|upc|gtin|"
    "isbn|barcode|zipcode|postalcode|plz)"
    f"{_COUNTER}?"
)
# Other words that are common in a table's top-left cell.
_KIND = re.compile(
    "(drug|dose|conc|concentration|treatment|condition|strain|cellline|genotype|variety|group|"
    "category|material|substance|chemical|analyte|variable|parameter|model|method|location|"
    "wavelength|frequency)s?"
)
# Names for a column that counts the rows, such as `no`, `trial` or `year`.
_COUNT = re.compile(
    f"(lfd|s|sr|sl|row|case|run|trial|obs|observation|visit|wave|year|month|week|day|date)?"
    f"{_COUNTER}?|jahr|année|año"
)
# Names such as `patientid`. Matching any word that ends in id would take `lipid` too.
_JOINED_ID = re.compile(f"({_THING.pattern}|gene|entrez|hh|case|user|movie|object|row|unique)?id")
_REMARK = re.compile("(review)?(text|comments?|notes?|remarks?|summary|body|helpful|verified)")
_TIME_NAME = re.compile(
    r"^(time|ts|datetime)$|timestamp|(?<!candi)date$|^(created|updated|unix|reviewtime)"
)
_RATING = re.compile(r"rating|overall|stars")
_COUNTS = re.compile(
    r"quantit|qty|(?<!ac)(?<!dis)count(?!r|y)|clicks|(?<!re)views|(?<!dis)plays"
    r"|\b(units|pieces|menge|anzahl|cnt|freq(uency)?|visits|orders|purchases?|listens|streams|likes"
    r"|downloads|click(ed)?|view(ed)?|played|purchased|bought|ordered|liked|watched|visited)$"
)
_AMOUNT = re.compile(r"grade|mark|points|score|value|amount|price|weight|result|^(val|rate|label)$")


def plain(name: str) -> str:
    """A name without case, punctuation or RecBole's type."""
    return re.sub(r":(token|float)(_seq)?$|[\W_]", "", name.lower())


def words_of(name: str) -> str:
    """As `plain`, but with a space between the words, as of `orderNo` or `order_no`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r":(token|float)(_seq)?$", "", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def meaning_of_name(name: str) -> str | None:
    """Whether values, so named, are "counts" or "ratings"; None if the name does not tell."""
    words = words_of(name)
    return "counts" if _COUNTS.search(words) else "ratings" if _RATING.search(words) else None


def is_amount_name(name: str) -> bool:
    words = words_of(name)
    return bool(meaning_of_name(name) or _AMOUNT.search(words)) or len(words) == 1


def is_unnamed(name: str) -> bool:
    return not name or name.startswith(("Unnamed: ", "__index_level_"))


def is_id_name(name: str) -> bool:
    """Whether a column, so named, holds ids wherever it stands."""
    return bool(
        re.search(r"([\W_][iI][dD]|[a-z]I[dD])$", name) or _JOINED_ID.fullmatch(plain(name))
    )


def is_label_name(name: str) -> bool:
    """Whether a column, so named, holds ids if it comes first."""
    return is_id_name(name) or plain(name) in _LABEL_NAMES or bool(_LABEL_PREFIX.match(name))


def is_heading_word(name: str) -> bool:
    """Whether a word, in a table's corner, is more likely a heading than the label of a row."""
    return is_thing_name(name) or is_count_name(name) or bool(_KIND.fullmatch(plain(name)))


def is_thing_name(name: str) -> bool:
    return _THING.fullmatch(plain(name)) is not None


def is_count_name(name: str) -> bool:
    return name in ("#", "№") or (plain(name) != "" and _COUNT.fullmatch(plain(name)) is not None)


def is_remark_name(name: str) -> bool:
    return _REMARK.fullmatch(plain(name)) is not None


def is_time_name(name: str) -> bool:
    return _TIME_NAME.search(plain(name)) is not None


def find_column(key: str | int, names: Names, width: int) -> int | None:
    """The position that a name or a position stands for. A name wins over a position."""
    if isinstance(key, str) or key >= width:
        if names and str(key) in names:
            return names.index(str(key))
        wanted = plain(str(key))
        loose = [at for at, name in enumerate(names or ()) if plain(name) == wanted != ""]
        if len(loose) == 1:
            return loose[0]
        if not re.fullmatch(r"[0-9]{1,9}", str(key)):
            return None
    return int(key) if int(key) < width else None


def find_columns(key: str | int, names: Names, width: int) -> list[int]:
    """As `find_column`, but a pattern such as TPM_* stands for every name that it fits."""
    if isinstance(key, str) and re.search(r"[*?[]", key) and key not in (names or ()):
        fitting = [at for at, name in enumerate(names or ()) if fnmatchcase(name, key)]
        if fitting or "[" not in key:
            return fitting
    position = find_column(key, names, width)
    return [] if position is None else [position]


def no_column(key: str | int, names: Names, width: int, keyword: str, where: str) -> DataError:
    known = f"the columns are {listed(names)}" if names else f"it has {width} unnamed columns"
    problem = f"{where} has no column {key!r}: {known} (positions start at 0)"
    return DataError(problem, f"check ${keyword}")


def require_column(key: str | int, names: Names, width: int, keyword: str, where: str) -> int:
    position = find_column(key, names, width)
    if position is None:
        raise no_column(key, names, width, keyword, where)
    return position


def selected(keyword: str, options: ReadOptions, names: Names, width: int, where: str) -> set[int]:
    """The columns that `skip_cols` or `keep_cols` names."""
    positions = set()
    for key in getattr(options, keyword):
        if not (found := find_columns(key, names, width)):
            raise no_column(key, names, width, keyword, where)
        positions.update(found)
    return positions


def own_markers(
    source: Source, names: Names, width: int, values: Sequence[int]
) -> dict[int, tuple[str, ...]]:
    """For each column of `values` that `missing` names, as in depth=-1: all its markers."""
    markers: dict[int, tuple[str, ...]] = {}
    for key, marker in source.options.column_markers:
        for at in set(find_columns(key, names, width)).intersection(values):
            markers[at] = (*markers.get(at, source.options.missing), marker)
            source.unused_marker_columns.discard(key)
    return markers


def recognise(
    names: Sequence[str], options: ReadOptions, recalled: Mapping[str, str]
) -> dict[str, int]:
    """Positions by role, from the names that the user gave, then `recalled` ones, then usual."""
    found: dict[str, int] = {}
    for keys in ({role: getattr(options, role) for role in ROLES}, recalled):
        for role, key in keys.items():
            if isinstance(key, str) and not key.isdigit() and role in ROLES and role not in found:
                position = find_column(key, names, 0)
                if position is not None and position not in found.values():
                    found[role] = position
    if not found and " ".join(names[:3]).lower() in _USUAL_TRIOS:
        return {role: at for at, role in enumerate(ROLES)}
    # A nested field may go by its last name, if no whole name fits.
    spelt = [(0, at, plain(name)) for at, name in enumerate(names)]
    spelt += [
        (1, at, plain(name.rpartition(".")[2])) for at, name in enumerate(names) if "." in name
    ]
    for role in ROLES:
        ranked = [
            (nested, _RANKS[role][name], at)
            for nested, at, name in spelt
            if name in _RANKS[role] and at not in found.values()
        ]
        if ranked and role not in found:
            found[role] = min(ranked)[2]
    return found


def field_name(names: Names, position: int) -> str:
    named = names and position < len(names) and names[position]
    return f"field {show(named)}" if named else f"field {position}"


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(show, names[:12])) + (", ..." if len(names) > 12 else "")
