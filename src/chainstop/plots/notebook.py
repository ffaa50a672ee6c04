"""How a figure and a page behave as the last value of a notebook's cell."""

from __future__ import annotations

import sys
from functools import partial
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chainstop.wording import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def shown_once(figure: Figure) -> Figure:
    """Close `figure` once a notebook has shown it, or the inline backend would show it again."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    if pyplot and "matplotlib_inline.backend_inline" in sys.modules:
        figure._repr_mimebundle_ = partial(_close_if_inline, figure)  # type: ignore[attr-defined]
    return figure


def _close_if_inline(figure: Figure, **_: Any) -> dict[str, Any]:
    """IPython asks for this as it displays an object. Given nothing, it draws the usual image."""
    import matplotlib.pyplot as plt

    if plt.get_backend().endswith("inline"):
        plt.close(figure)
    return {}


class Page(str):
    """A page's HTML. It displays as a line that says where it went, or else as the page."""

    _path: Path | None

    def __new__(cls, html: str, path: Path | None = None) -> Page:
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
