"""Long tables, in which a draw takes several rows: tidybayes, ggmcmc, melt, xarray."""

from collections.abc import Mapping, Sequence

import numpy as np

from chainstop.draws import names as known
from chainstop.draws.scalars import element_label
from chainstop.errors import InputError
from chainstop.readers.columns import (
    Cells,
    check_distinct,
    codes_of,
    find,
    is_whole,
    levels_of,
    occurrence,
)


def widened(table: Mapping[str, Cells]) -> tuple[dict[str, Cells], list[str]]:
    """Give `table` a row for each draw and a column for each scalar, with any notes on that."""
    columns = dict(table)
    chains = find(columns, (*known.CHAIN, *known.WALKER, "ensemble"))
    counts = find(columns, known.DRAW) or find(columns, ("step", "sample"))
    chains, counts = ([n for n in names if is_whole(columns[n])] for names in (chains, counts))
    variable, value = _variable_and_value(columns, [*chains, *counts])
    if not variable and not (chains and counts):
        return columns, []
    # tidybayes leaves .chain and .iteration empty when it does not know them.
    unknown = [name for name in (*chains, *counts) if _is_missing(columns[name]).all()]
    if len(unknown) < len(chains) + len(counts):
        columns = {name: column for name, column in columns.items() if name not in unknown}
    ids = [name for name in (*chains, *counts) if name in columns]
    draw = codes_of([columns[name] for name in ids] or [np.zeros(len(columns[value]))])
    if np.bincount(draw).max(initial=0) < 2 and not (variable and len(set(columns[variable])) == 1):
        return columns, []
    for name in find(columns, ("", "unnamed0", "index", "row")):
        if is_whole(columns[name]) and len(levels_of(columns[name])[0]) > np.bincount(draw).max():
            del columns[name]  # it numbers the long table's own rows
    others = [name for name in columns if name not in {*ids, variable, value}]
    named = [variable] if variable else []
    # Without a chain column, a column that tells the rows of a draw apart may well be one.
    indices = _indices(columns, draw, named, others) if chains and counts else []
    if not named and not indices:
        return columns, []
    element = codes_of([columns[name] for name in (*named, *indices)])
    repetition = occurrence(codes_of([draw, element]))
    if repetition.any() and not variable:
        return columns, []
    cells, notes = _cells(codes_of([draw, repetition]), element, columns, [*named, *indices], ids)
    wide = [(name, columns[name][cells[:, 0]]) for name in ids]
    labels = {name: columns[name][cells[0]] for name in (*named, *indices)}
    if variable:
        for at, name in enumerate(labels[variable]):
            label = _label(name, [labels[index][at] for index in indices])
            wide.append((label, columns[value][cells[:, at]]))
    for name in others:
        if name not in indices:
            wide += _spread(name, columns[name][cells], labels)
    check_distinct([name for name, _ in wide])
    return dict(wide), notes


def _variable_and_value(columns: Mapping[str, Cells], ids: Sequence[str]) -> tuple[str, str]:
    """Find the columns that hold a parameter's name and its value, if there are such."""
    values = [name for name in find(columns, known.VALUE) if columns[name].dtype.kind == "f"]
    texts = [n for n, column in columns.items() if column.dtype.kind == "O" and n and n not in ids]
    variables = [name for name in find(columns, known.VARIABLE) if name in texts]
    fractional = (name for name in columns if name not in values and not is_whole(columns[name]))
    if not values or not texts:
        return "", ""
    if any(fractional) and not (variables and ids and len(set(columns[variables[0]])) > 1):
        return "", ""
    variables = variables or (texts if len(texts) == 1 and ids else [])
    return (variables[0], values[0]) if variables else ("", "")


def _indices(
    columns: Mapping[str, Cells], draw: Cells, named: Sequence[str], others: Sequence[str]
) -> list[str]:
    """Find those of `others` that tell the rows of a draw apart, in the same way in every draw."""
    sizes = np.bincount(draw)
    order = draw.argsort(kind="stable")
    full = order[sizes[draw[order]] == sizes.max()]
    indices, key = [], codes_of([draw, *(columns[name] for name in named)])
    for name in others:
        if key.max() + 1 < len(key) and is_whole(columns[name]):
            own = levels_of(columns[name])[1]
            by_draw = np.sort(own[full].reshape(-1, sizes.max()), axis=1)
            if (by_draw == by_draw[0]).all() and (finer := codes_of([key, own])).max() > key.max():
                indices.append(name)
                key = finer
    return indices


def _cells(
    draw: Cells,
    element: Cells,
    columns: Mapping[str, Cells],
    labels: Sequence[str],
    ids: Sequence[str],
) -> tuple[Cells, list[str]]:
    """Find the row of each ``(draw, element)``, both in the table's order."""
    sizes, notes = np.bincount(draw), []
    first = np.unique(element, return_index=True)[1]
    short = np.flatnonzero(sizes < len(first))
    if len(sizes) > 1 and short.tolist() == [draw[-1]]:
        notes.append("The last draw does not have a row for every parameter, and was left out.")
    elif len(short):
        own = np.flatnonzero(draw == short[0])
        lacking = first[np.setdiff1d(np.arange(len(first)), element[own])[0]]
        what, where = (
            ", ".join(f"{name} {_text(columns[name][row])}".strip() for name in names)
            for names, row in ((labels, lacking), (ids, own[0]))
        )
        raise InputError(
            f"This long table has no row for {what} at {where or 'some draws'}. Every draw needs "
            "a row for each parameter."
        )
    rows = np.lexsort((first[element], draw))
    cells = rows[sizes[draw[rows]] == len(first)].reshape(-1, len(first))
    return cells[cells[:, 0].argsort()], notes


def _spread(name: str, values: Cells, labels: Mapping[str, Cells]) -> list[tuple[str, Cells]]:
    """Split a ``(draw, element)`` column into scalars, without indices that merely repeat it."""
    own, chosen = list(labels), np.arange(values.shape[1])
    same = np.equal if values.dtype.kind == "O" else lambda a, b: (a == b) | ((a != a) & (b != b))
    for index in labels:
        rest = [other for other in own if other != index]
        groups = codes_of([np.zeros(values.shape[1]), *(labels[other] for other in rest)])
        first = np.unique(groups, return_index=True)[1]
        if same(values, values[:, first[groups]]).all():
            own, chosen = rest, np.sort(first)
    return [(_label(name, [labels[index][at] for index in own]), values[:, at]) for at in chosen]


def _label(name: str, indices: Sequence[float | str]) -> str:
    return element_label(name, [text for text in map(_text, indices) if text])


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else "" if value != value else f"{value:.0f}"


def _is_missing(column: Cells) -> Cells:
    return np.asarray(column == "" if column.dtype.kind == "O" else np.isnan(column))
