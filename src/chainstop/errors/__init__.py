"""The errors and warnings that users meet."""

import importlib
import logging
import re
import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from types import FrameType, ModuleType

from chainstop.wording import plain

__all__ = [
    "ChainstopError",
    "ConvergenceWarning",
    "InputError",
    "MissingExtraError",
    "SettingError",
]


class ChainstopError(Exception):
    """Base of every error that a user can cause."""

    def __str__(self) -> str:
        return plain(super().__str__())


class SettingError(ChainstopError, ValueError):
    """A setting, criterion or plugin that cannot be used."""


class InputError(ChainstopError, ValueError):
    """Draws, a file or a stored report that cannot be judged."""


class MissingExtraError(ChainstopError, ImportError):
    """An optional dependency is not installed."""


class ConvergenceWarning(UserWarning):
    """A run ended without converging."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'Install it with: pip install "chainstop[{extra}]"'
        ) from error


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence naming the nearest of `known` to a misspelt `name`, or an empty string."""
    by_folded = {candidate.lower(): candidate for candidate in known}
    nearest = [by_folded[n] for n in get_close_matches(name.lower(), by_folded, n=1, cutoff=0.8)]
    if not nearest and (words := _words(name)):
        # By whole words, so that "ess" leads to minBulkESS and not to "progress".
        joined = {re.sub(r"[-_]", "", name).lower()}
        nearest = [n for n in by_folded.values() if words <= _words(n) or joined <= _words(n)][:2]
    if not nearest:
        nearest = [by_folded[n] for n in get_close_matches(name.lower(), by_folded, 1, cutoff=0.6)]
    return f" Did you mean {' or '.join(map(repr, nearest))}?" if nearest else ""


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)}


def describe(error: BaseException) -> str:
    """An exception on one line."""
    return " ".join(f"{type(error).__name__}: {error}".split())


def log(message: str, level: int = logging.WARNING, error: Exception | None = None) -> None:
    """Tell the user something through the ``chainstop`` logger."""
    logging.getLogger("chainstop").log(level, "chainstop: %s", plain(message), exc_info=error)


_INSIDE = {"chainstop", "pymc", "zeus", "contextlib"}


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, and never raise.

    Under ``-W error`` a warning would unwind through the sampler and take the draws with it, so
    it is shown instead.
    """
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    try:
        warnings.warn(plain(message), category, stacklevel=level)
    except Warning as raised:
        where = (frame.f_code.co_filename, frame.f_lineno) if frame else ("chainstop", 0)
        warnings.showwarning(raised, category, *where)
