"""How a source was read. A store keeps this, and hands it on to its runs and models."""

from typing import Any, NamedTuple


class Reading(NamedTuple):
    """The names and positions of the fields, by their roles, among `width` fields in all.

    `counted` says that the values count bare pairs, and `summed` that repeats were added up.
    `values` is "counts" or "ratings" where the source shows which. The rest is what the user gave.
    """

    names: dict[str, str]
    positions: dict[str, int]
    width: int = 0
    delimiter: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    events: dict[str, float] | None = None
    values: str | None = None
    counted: bool = False
    summed: bool = False

    @classmethod
    def of(cls, stored: dict[str, Any] | None) -> "Reading":
        known = {key: item for key, item in (stored or {}).items() if key in cls._fields}
        reading = cls({}, {})._replace(**known)
        return reading._replace(missing=tuple(reading.missing))

    def to_store(self) -> dict[str, Any]:
        return {key: item for key, item in self._asdict().items() if item}
