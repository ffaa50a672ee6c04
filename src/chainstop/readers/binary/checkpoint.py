"""Reading the folder that ``chainstop.sample(checkpoint=...)`` writes."""

from collections.abc import Sequence
from pathlib import Path

from chainstop.checkpoint.format import is_checkpoint, read_head, read_rows
from chainstop.draws import Draws
from chainstop.draws.convert import REPORT_ATTR, RUN_ATTR, from_groups
from chainstop.draws.lazy import selected
from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.lengths import ONLY_TUNING, noted
from chainstop.readers.reader import NoDrawsYet, Reader


def _read(paths: Sequence[Path]) -> Draws:
    folder, *others = paths
    if others:
        raise InputError("A checkpoint holds a whole run. Give one at a time, or use --each.")
    head = read_head(folder)
    contents = head.contents
    start, stop = contents.kept or (contents.tune, contents.shortest)
    if stop <= start:
        raise NoDrawsYet(ONLY_TUNING if any(contents.lengths) else "There are no draws yet.")
    leading = len(contents.lengths), max(contents.lengths)
    shapes = [shape for of in contents.variables.values() for _, shape in of.values()]
    limits.check_declared((*leading, *shape) for shape in shapes)
    size = leading[0] * leading[1] * contents.record.itemsize
    rows = read_rows(folder, contents, lazy=size > limits.EAGER_BYTES)
    posterior, stats = (
        {
            name: selected(array, slice(None), slice(start, stop))
            for name, array in rows[group].items()
            if name not in contents.extra
        }
        for group in ("posterior", "sample_stats")
    )
    attrs = {**contents.attrs, RUN_ATTR: contents.facts, REPORT_ATTR: head.stored_report}
    draws = from_groups(posterior, stats, contents.dims, contents.coords, attrs)
    return noted(draws, *contents.notes)


CHECKPOINT = Reader(
    "chainstop checkpoint", lambda path, head: not head and is_checkpoint(path), _read, strict=True
)
