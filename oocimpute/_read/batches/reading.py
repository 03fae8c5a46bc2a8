"""How a source was read. A store keeps this, and hands it on to its runs and models."""

from typing import Any, NamedTuple


class Reading(NamedTuple):
    """The names and positions of the row, col and value fields, among `width` fields in all.

    The other settings are those that the user gave.
    """

    names: dict[str, str]
    positions: dict[str, int]
    width: int = 0
    delimiter: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()

    @classmethod
    def of(cls, stored: dict[str, Any] | None) -> "Reading":
        known = {key: item for key, item in (stored or {}).items() if key in cls._fields}
        reading = cls({}, {})._replace(**known)
        return reading._replace(missing=tuple(reading.missing))

    def to_store(self) -> dict[str, Any]:
        return {key: item for key, item in self._asdict().items() if item}
