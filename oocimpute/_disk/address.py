"""The one parser of what the user gives as a source or an output."""

import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from oocimpute._base.errors import SettingError

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)(://|::|:/)")
_LINKS = re.compile(r"(.*?://.*?|.*)(::.*)?", re.DOTALL)
_LITTER = re.compile(r"(?i)(^|[/\\])(~\$[^/\\]*|desktop\.ini|(eh)?thumbs\.db|\.DS_Store|Icon\r)$")


def parse(where: Any) -> tuple[str, bool]:
    """A local path and True, or an fsspec URL and False."""
    text = os.fsdecode(where) if isinstance(where, str | os.PathLike) else ""
    match = _SCHEME.match(text)
    scheme, mark = match.groups() if match else ("", "")
    if not text or "\0" in text or text.rstrip("/") == f"{scheme}:":
        raise SettingError(f"expected a path or a URL, not {where!r:.60}")
    if scheme.lower() in ("file", "local") and mark != "::":
        text = _file_path(text)
    elif mark == "://" or (mark == "::" and _is_protocol(scheme)):
        return text, False
    elif mark == ":/" and _is_protocol(scheme):
        raise SettingError(
            f"{text} is a URL that has lost a slash", "give it as a string, not a Path, with ://"
        )
    return os.path.expanduser(text), True  # noqa: PTH111 (a Path refuses a file called ~name)


def is_litter(path: str) -> bool:
    """Whether it is a file that Office, Windows or macOS leaves in folders unasked."""
    return _LITTER.search(path) is not None


def split_chain(url: str) -> tuple[str, str]:
    """A URL up to the end of its path, and the rest: "zip://a" and "::s3://bucket/b.zip"."""
    head, tail = _LINKS.fullmatch(url).groups("")  # type: ignore[union-attr]
    return head, tail


def _file_path(url: str) -> str:
    path = unquote(url.partition(":")[2], errors="surrogateescape")
    path = re.sub(r"^//(localhost(?=/))?", "", path)
    host, slash, _ = path.partition("/")
    # fsspec reads file://data/x as a relative path, where the standard sees the host "data".
    if slash and host not in ("", "~") and not Path(host).is_dir():
        raise SettingError(f"{url} names the host {host}", "give a path, or file:///absolute/path")
    return re.sub(r"^/(?=[A-Za-z]:)", "", path) if os.name == "nt" else path


def _is_protocol(scheme: str) -> bool:
    import fsspec

    return scheme in fsspec.available_protocols() or scheme in fsspec.registry
