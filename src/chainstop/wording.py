"""Users' text, numbers and lists, as messages show them."""

import math
import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray


def plain(text: object) -> str:
    """Users' text with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def number(value: float, threshold: float | None = None) -> str:
    """A value to about four figures, or as many as tell it from `threshold`."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    for extra in range(8):
        whole = 1000 <= abs(value) < 1e9
        text = f"{value:,.{extra}f}" if whole else f"{value:.{extra + 3 + (abs(value) >= 1)}g}"
        if value == threshold or float(text.replace(",", "")) != threshold:
            break
    return text


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def tally(diverging: NDArray[Any]) -> str:
    """``48 divergences in 2,000 draws``, from whether each draw diverged."""
    return f"{count(int(diverging.sum()), 'divergence')} in {diverging.size:,} draws"


def listing(names: Sequence[Any] | NDArray[Any], most: int = 5) -> str:
    """``a, b and c``, shortened when there are more than `most`."""
    words = [str(name) for name in names[:most]]
    if len(names) > most:
        words.append(f"{len(names) - most:,} more")
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def rounded(draws: int, *, up: bool = False) -> int:
    """To two figures, which is more than a forecast can claim."""
    unit = 10 ** max(0, len(str(draws)) - 2)
    return unit * (math.ceil(draws / unit) if up else round(draws / unit))


def flag_for(name: str) -> str:
    """``--min-bulk-ess`` for minBulkESS."""
    words = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_", "-", name)
    return f"--{words.lower().strip('-')}"


class Code(str):
    """Source code, or the name of one of the user's own objects, which is shown without quotes."""

    def __repr__(self) -> str:
        return str(self)


def as_keywords(settings: Mapping[str, Any]) -> str:
    """``maxError=0.1, var_names=['mu']``, as in a call."""
    words = []
    for name, value in settings.items():
        if name.isidentifier():
            words.append(f"{name}={value!r}")
        else:
            words.append(f"**{{{name!r}: {value!r}}}")
    return ", ".join(words)


def as_flags(settings: Mapping[str, Any]) -> str:
    """``--max-error 0.1 --var-names mu``, as in a shell."""
    words = []
    for name, value in settings.items():
        texts = [_typed(value)]
        if isinstance(value, Mapping):
            texts = [f"{key}={_typed(each)}" for key, each in value.items()]
        words += [f"{flag_for(name)} {shlex.quote(text)}" for text in texts]
    return " ".join(words)


def _typed(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, slice):
        return ":".join("" if end is None else str(end) for end in (value.start, value.stop))
    if isinstance(value, list):
        return ",".join(map(_typed, value))
    return str(value)


def sentence(clause: str) -> str:
    """With a capital and a full stop. `clause` must not begin with a user's own name."""
    return f"{clause[:1].upper()}{clause[1:]}."
