"""What a file format offers through the ``chainstop_readers`` hook."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Reader:
    """One file format.

    Attributes:
        name: The format's name, for messages.
        recognises: Given a path and the file's first bytes (none for a folder), says whether the
            file is in this format. It should go by content, not by suffix.
        read: Given all the paths of one run, returns anything that `check` takes in memory.
    """

    name: str
    recognises: Callable[[Path, bytes], bool]
    read: Callable[[Sequence[Path]], Any]
