"""Panels, each of which draws on one axis, and how they are set in figures."""

import io
import math
import re
import sys
import textwrap
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import ScaledTranslation

from chainstop.errors import SettingError
from chainstop.wording import number, plain

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PALETTE = (BLUE, ORANGE, GREEN, "#cc79a7", "#56b4e9", RED, "#8c6d31", "#7570b3")
GREY = "#808080"
SMALL = 8

#: The width of a character in a title, in inches.
_TITLE_CHARACTER = 0.1
#: More would make an image too large for a viewer to open.
_MOST_PANELS = 120


@dataclass(frozen=True)
class PlotPanel:
    """`draw` fills an axis of about `size` inches, and returns a remark to set beside the title."""

    title: str
    draw: Callable[[Axes], str]
    size: tuple[float, float] = (4.8, 2.8)
    columns: int = 2


def draw_all(panels: Sequence[PlotPanel], axes: Sequence[Axes]) -> None:
    """Draw each panel on an axis, as far as the axes go."""
    literal: dict[str, Any] = {"parse_math": False, "usetex": False}
    for panel, ax in zip(panels, axes, strict=False):
        with np.errstate(all="ignore"):
            remark = panel.draw(ax)
        title = folded(panel.title, panel.size[0] - 0.8)
        left = ax.set_title(title, loc="left", fontsize=11, weight="bold", **literal)
        ax.set_title(remark, loc="right", fontsize=9, weight="normal", **literal)
        inches = _TITLE_CHARACTER * len(title.rpartition("\n")[2]) + 0.068 * len(remark)
        if remark and inches > panel.size[0] - 1.1:  # the title moves up to clear the remark
            line = ScaledTranslation(0, 13 / 72, ax.figure.dpi_scale_trans)
            left.set_transform(left.get_transform() + line)
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(which="both", labelsize=9)


def new_figure(panels: Sequence[PlotPanel], make: Callable[..., Figure] = Figure) -> Figure:
    """Draw in a grid. Unless pyplot makes it, a figure needs no display and no closing."""
    if not 0 < len(panels) <= _MOST_PANELS:
        raise SettingError(
            f"show asks for {len(panels):,} panels, and a figure holds 1 to {_MOST_PANELS}."
        )
    columns = min(panels[0].columns, len(panels))
    rows, (width, height) = math.ceil(len(panels) / columns), panels[0].size
    figure = make(figsize=(width * columns, height * rows), layout="constrained")
    draw_all(panels, [figure.add_subplot(rows, columns, at + 1) for at in range(len(panels))])
    return figure


def arrange(panels: Sequence[PlotPanel], ax: Any) -> Figure:
    """Draw on the axis or axes in an ``ax`` argument, or else on a new figure of pyplot's."""
    if ax is None:
        import matplotlib.pyplot as plt

        figure = new_figure(panels, plt.figure)
    else:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if not (axes and all(isinstance(one, Axes) for one in axes)):
            raise SettingError(f"ax must be a matplotlib axis or several, not {type(ax).__name__}.")
        draw_all(panels, axes)
        figure = axes[0].figure.figure  # the outermost, where the axis is in a subfigure
    if "matplotlib_inline.backend_inline" in sys.modules:
        figure._repr_mimebundle_ = partial(_close_if_inline, figure)  # type: ignore[attr-defined]
    return figure


def _close_if_inline(figure: Figure, **_: Any) -> dict[str, Any]:
    """Close a figure as IPython displays it, or the inline backend would show it a second time."""
    import matplotlib.pyplot as plt

    if plt.get_backend().endswith("inline"):
        plt.close(figure)
    return {}  # so IPython draws the usual image


def encoded(figure: Figure, image_format: str) -> bytes:
    """The figure as the contents of an image file."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes; the tables still spell it.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=image_format, dpi=150)
    return buffer.getvalue()


def nothing(ax: Axes, why: str) -> str:
    """Say why an axis is empty."""
    ax.text(0.5, 0.5, why, transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.set(xticks=[], yticks=[])
    return ""


def ink(ax: Axes) -> Any:
    """The colour that the user's style gives text."""
    return ax.xaxis.label.get_color()


def count_along_x(ax: Axes, label: str) -> None:
    """Whole numbers, few enough to fit even in the millions."""
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel(label, fontsize=10)


def plain_log_ticks(axis: Any, ratio: float) -> None:
    """Ticks such as 200, 500 and 1,000 on a log axis whose ends are in this `ratio`."""
    subs = (1, 2, 5) if ratio < 300 else (1, 3) if ratio < 3000 else (1,)
    axis.set_major_locator(MaxNLocator(5) if ratio < 5 else LogLocator(subs=subs, numticks=9))
    axis.set_major_formatter(lambda value, _: number(value))
    axis.set_minor_locator(NullLocator())


def folded(label: str, inches: float) -> str:
    """A label on as many lines as it needs. Cutting it short could make two of them the same."""
    text, width = plain(label), int(inches / _TITLE_CHARACTER)
    if len(text) > 3 * width:
        text = f"{text[: width - 1]}…{text[-width:]}"
    parts = [text] if len(text) <= width else re.split(r"(?=\[)", text, maxsplit=1)
    return "\n".join(line for part in parts for line in textwrap.wrap(part, width))
