"""The names that we give to things inside a folder."""

import re
import secrets

METADATA = "zarr.json"
LOCK = ".oocimpute-lock"

_GENERATION = re.compile(r"([a-z]+)-g[0-9a-f]{16}")


def new_generation(kind: str) -> str:
    return f"{kind}-g{secrets.token_hex(8)}"


def generation_kind(name: str) -> str | None:
    match = _GENERATION.fullmatch(name)
    return match[1] if match else None


def is_root(path: str) -> bool:
    """Whether it is a group's own `zarr.json`, and not one inside a generation."""
    *folders, name = path.split("/")
    return name == METADATA and not any(map(generation_kind, folders))
