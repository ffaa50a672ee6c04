"""The places where a panel can be redrawn: a terminal, a sampler's own bars, a notebook.

Each has a `width` and a `height`. `show` replaces what is shown, and `leave` does so a last time.
"""

import html
import os
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import cached_property
from typing import Any, Literal

Tone = Literal["title", "quiet", "good", "plain", "alarm"]
Panel = list[tuple[Tone, str]]

#: Each tone's style in a terminal, and in a notebook.
_STYLES = {
    "title": ("bold", "font-weight:bold"),
    "quiet": ("dim", "opacity:.65"),
    "good": ("green", "color:#2e8540"),
    "plain": ("none", ""),
    "alarm": ("yellow", "color:#c06000"),
}
#: JupyterLab gives a ``<pre>`` in an output the font of the text around it, and wraps its lines.
_PRE = (
    "font-family:ui-monospace,Menlo,Consolas,'DejaVu Sans Mono',monospace;line-height:1.3;"
    "white-space:pre;overflow-x:auto"
)
_CLEAR_BELOW, _DOWN, _SAVE, _RESTORE = "\x1b[J", "\x1bD", "\x1b7", "\x1b8"


def is_terminal(stream: Any) -> bool:
    """Whether `stream` is a terminal that can move its cursor."""
    try:
        return bool(stream.isatty()) and os.environ.get("TERM") not in {"dumb", "unknown"}
    except (AttributeError, ValueError):
        return False


def encodable(text: str, stream: Any) -> str:
    """`text` with a ``?`` for each character that `stream` cannot hold."""
    encoding = getattr(stream, "encoding", None)
    return text.encode(encoding, "replace").decode(encoding) if isinstance(encoding, str) else text


def _styled(panel: Panel, stream: Any) -> Any:
    from rich.segment import Segment, Segments
    from rich.style import Style

    lines = [Segment(encodable(x, stream), Style.parse(_STYLES[tone][0])) for tone, x in panel]
    return Segments(lines, new_lines=True)


class Footer:
    """A panel under the cursor, which stays visible and where it was.

    rich's Live hides the cursor and takes over stdout until it is stopped, but a hand-written loop
    may simply walk away from its Monitor. Here the cursor's own line stays free for a tqdm bar,
    and whatever the program prints passes through unchanged, pushing the panel down.
    """

    def __init__(self, stream: Any) -> None:
        from rich.console import Console

        self._stream = stream
        self._console = Console(file=stream, force_jupyter=False)
        self._drawn = [""]
        self._release: Callable[[], Any] | None = None

    @property
    def width(self) -> int:
        return self._console.width - 1

    @property
    def height(self) -> int:
        return max(self._console.height - 2, 1)

    def show(self, panel: Panel) -> None:
        if self._release is None:
            streams = [s for s in {self._stream, sys.stdout} if is_terminal(s)]
            self._release = weakref.finalize(self, _keep_below_output(streams, self._drawn))
        panel = panel[: self.height]
        # Scrolling happens first, since it would spoil the saved position.
        room = f"{_DOWN * len(panel)}\x1b[{len(panel)}A"
        # Clearing starts a line down: from the top corner, tmux would keep each frame in history.
        self._drawn[0] = f"{room}{_SAVE}\n{_CLEAR_BELOW}{self._rendered(panel).rstrip()}{_RESTORE}"
        self._stream.write(self._drawn[0])
        self._stream.flush()

    def leave(self, panel: Panel) -> None:
        if self._release is not None:
            self._release()
        self._stream.write(self._rendered(panel))
        self._stream.flush()

    def _rendered(self, panel: Panel) -> str:
        with self._console.capture() as capture:
            self._console.print(_styled(panel, self._stream))
        return capture.get()


def _keep_below_output(streams: list[Any], drawn: list[str]) -> Callable[[], None]:
    """Redraw the footer `drawn[0]` after each write to `streams`. Returns a function to undo it."""
    owner = os.getpid()

    def around(stream: Any) -> Callable[[str], Any]:
        write = stream.write

        def wrapped(text: str) -> Any:
            if not drawn[0] or "\n" not in text or text == drawn[0]:
                return write(text)
            write(_CLEAR_BELOW)
            written = write(text)
            if os.getpid() == owner:
                write(drawn[0])
            stream.flush()
            return written

        return wrapped

    patched = []
    for stream in streams:
        # On the object itself, so that logging handlers which already hold it are covered.
        if hasattr(stream, "__dict__") and "write" not in vars(stream):
            stream.write = around(stream)
            patched.append(stream)

    def release() -> None:
        drawn[0] = ""
        for stream in patched:
            vars(stream).pop("write", None)
        with suppress(OSError, ValueError, IndexError):
            if os.getpid() == owner:
                streams[0].write(_CLEAR_BELOW)
                streams[0].flush()

    return release


class BesideBars:
    """A panel under a running ``rich.progress.Progress``, drawn by that display's own refresh."""

    def __init__(self, bars: Any) -> None:
        self._bars = bars
        self._shown: Any = None

    @property
    def width(self) -> int:
        return self._bars.console.width - 1

    @cached_property
    def height(self) -> int:
        """The lines under the bars. rich cannot erase a display that is taller than the screen."""
        console, bars = self._bars.console, type(self._bars).get_renderables(self._bars)
        return console.height - sum(len(console.render_lines(each)) for each in bars) - 2

    def show(self, panel: Panel) -> None:
        first = self._shown is None
        self._shown = _styled(panel, self._bars.console.file)
        if first:
            self._bars.get_renderables = self._renderables
            self._bars.refresh()

    def leave(self, panel: Panel) -> None:
        vars(self._bars).pop("get_renderables", None)
        self._bars.console.print(_styled(panel, self._bars.console.file))

    def _renderables(self) -> Iterator[Any]:
        yield from type(self._bars).get_renderables(self._bars)
        # The bars' last frame stays on the screen, and `leave` writes ours under it.
        if self._bars.live.is_started:
            yield self._shown


class NotebookOutput:
    """One output of the running cell, updated in place. It needs no widgets."""

    width = height = 100

    def __init__(self, bars: Any = None) -> None:
        # While rich redraws its widget, the widget swallows whatever else the cell displays.
        self._lock = getattr(getattr(bars, "live", None), "_lock", None) or nullcontext()
        self._handle: Any = None

    def show(self, panel: Panel) -> None:
        from IPython.display import display

        lines = [f'<span style="{_STYLES[tone][1]}">{html.escape(x)}</span>' for tone, x in panel]
        bundle = {
            "text/plain": "\n".join(line for _, line in panel),
            # The classes keep MathJax from typesetting a label that holds dollar signs.
            "text/html": f'<pre class="tex2jax_ignore mathjax_ignore" style="{_PRE}">'
            + "\n".join(lines)
            + "</pre>",
        }
        with self._lock:
            if self._handle is None:
                self._handle = display(bundle, raw=True, display_id=True)
            else:
                self._handle.update(bundle, raw=True)

    def leave(self, panel: Panel) -> None:
        if panel:
            self.show(panel)


Screen = Footer | BesideBars | NotebookOutput
