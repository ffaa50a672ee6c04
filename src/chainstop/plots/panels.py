"""Panels, each of which draws on one axis, and how they are set in figures."""

from __future__ import annotations

import io
import math
import re
import textwrap
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from chainstop.errors import SettingError, require
from chainstop.plots.notebook import shown_once
from chainstop.wording import number, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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


def axes_in(ax: Any) -> list[Axes]:
    """The axes in an ``ax`` argument."""
    kind = require("matplotlib.axes", "plot").Axes
    axes = [] if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    if ax is not None and not (axes and all(isinstance(one, kind) for one in axes)):
        raise SettingError(f"ax must be a matplotlib axis or several, not {type(ax).__name__}.")
    return axes


def arrange(
    panels: Sequence[PlotPanel], ax: Any = None, *, columns: int = 2, pyplot: bool = True
) -> Figure:
    """Draw on the axes given, as far as they go, or on a new figure.

    A figure made without `pyplot` needs no display, and is freed like any other object.
    """
    axes = axes_in(ax)
    if not axes:
        if not 0 < len(panels) <= _MOST_PANELS:
            raise SettingError(
                f"show asks for {len(panels):,} panels, and a figure holds 1 to {_MOST_PANELS}."
            )
        columns = min(columns, len(panels))
        rows, (width, height) = math.ceil(len(panels) / columns), panels[0].size
        if pyplot:
            make = require("matplotlib.pyplot", "plot").figure
        else:
            make = require("matplotlib.figure", "plot").Figure
        figure = make(figsize=(width * columns, height * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, at + 1) for at in range(len(panels))]
    for panel, axis in zip(panels, axes, strict=False):
        with np.errstate(all="ignore"):
            remark = panel.draw(axis)
        _entitle(axis, folded(panel.title, panel.size[0] - 0.8), remark, panel.size[0])
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(which="both", labelsize=9)
    figure = axes[0].figure.figure  # the outermost, where the axis is in a subfigure
    return shown_once(figure) if pyplot else figure


def _entitle(ax: Axes, title: str, remark: str, width: float) -> None:
    """The title goes a line higher if both would not fit in a panel of this `width`."""
    from matplotlib.transforms import ScaledTranslation

    literal: dict[str, Any] = {"parse_math": False, "usetex": False}
    left = ax.set_title(title, loc="left", fontsize=11, weight="bold", **literal)
    ax.set_title(remark, loc="right", fontsize=9, weight="normal", **literal)
    if (
        remark
        and _TITLE_CHARACTER * len(title.rpartition("\n")[2]) + 0.068 * len(remark) > width - 1.1
    ):  # inches
        line = ScaledTranslation(0, 13 / 72, ax.figure.dpi_scale_trans)
        left.set_transform(left.get_transform() + line)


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
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel(label, fontsize=10)


def plain_log_ticks(axis: Any, ratio: float) -> None:
    """Ticks such as 200, 500 and 1,000 on a log axis whose ends are in this `ratio`."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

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
