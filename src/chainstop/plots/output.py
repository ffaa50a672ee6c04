"""Where a page or an image goes: to a file that holds nobody's draws, or to a notebook."""

import os
from collections.abc import Collection
from html import escape
from pathlib import Path
from typing import Any

from chainstop.errors import SettingError
from chainstop.wording import plain

PAGE_SUFFIXES = (".html", ".htm")


def check_destination(path: Path, suffixes: Collection[str], inputs: Any) -> None:
    """Refuse, before any work, a `path` that cannot be written or that may hold draws."""
    path = path.expanduser()
    target = Path(os.path.realpath(path))
    for given in inputs if isinstance(inputs, list | tuple) else [inputs]:
        source = Path(given).expanduser() if isinstance(given, str | os.PathLike) else None
        if source and source.is_file() and path.exists() and path.samefile(source):
            raise SettingError(f"{path} is an input, and will not be overwritten.")
    if path.is_dir():
        raise SettingError(f"{path} is a folder. Name the file to write.")
    if not target.parent.is_dir():
        raise SettingError(f"Cannot write {path}: there is no folder {path.parent}.")
    # After "-o *.csv" the first chain is the output, and so is not among the inputs.
    if path.is_file() and path.stat().st_size and target.suffix.lower() not in suffixes:
        raise SettingError(
            f"{path} exists and may hold draws, so it will not be overwritten. Name a "
            f"{next(iter(suffixes))} file."
        )


def write(path: Path, contents: bytes) -> None:
    try:
        path.expanduser().write_bytes(contents)
    except OSError as error:
        raise SettingError(f"Cannot write {path}: {error.strerror}.") from error


class Page(str):
    """A page's HTML. It displays as a line that says where it went, or else as the page."""

    _path: Path | None

    def __new__(cls, html: str, path: Path | None = None) -> "Page":
        page = super().__new__(cls, html)
        page._path = path
        return page

    def __repr__(self) -> str:
        where = f", written to {plain(self._path)}" if self._path else ""
        return f"<HTML page of {len(self) / 1000:,.0f} kB{where}>"

    def _repr_html_(self) -> str | None:
        if self._path:
            return None
        return (
            f'<iframe sandbox title="Convergence report" srcdoc="{escape(self)}" '
            'style="width:100%;height:40em;border:0"></iframe>'
        )

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)
