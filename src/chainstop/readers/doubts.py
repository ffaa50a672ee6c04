"""Signs in a table that its rows are not a Markov chain on the posterior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from chainstop.draws import Draws
from chainstop.draws import names as known
from chainstop.readers.keys import Column, find
from chainstop.wording import listing

FIXED_PARAM = (
    "These draws come from Stan's fixed_param algorithm, which samples no parameters. They are not "
    "a Markov chain, so the verdict says nothing about a posterior."
)
#: Rows needed before their order or their sum is more than chance.
_LEAST_ROWS = 50
#: Temperatures closer to 1 than this are rounding.
_TOLERANCE = 1e-3


def doubted(draws: Draws, doubt: str | None) -> Draws:
    """`draws` that never pass. It is a warning too, in case another fault takes the message."""
    return replace(draws, doubt=doubt, notes=(*draws.notes, doubt)) if doubt else draws


def not_a_chain(evidence: str) -> str:
    return (
        f"{evidence}, so these draws are not a Markov chain. R-hat and ESS cannot show whether "
        "they match the posterior."
    )


def tempered(temperature: float) -> str | None:
    if abs(temperature - 1) < _TOLERANCE:
        return None
    return (
        f"These draws were sampled at a temperature of {temperature:.3g}, so they are not from the "
        "posterior, and reweighting them leaves far fewer effective draws than are shown. Check a "
        "run at a temperature of 1."
    )


def temperature_of(columns: Mapping[str, Column]) -> float | None:
    """Cobaya's temperature, by which it divides the log posterior and not its terms."""
    terms = [columns.get(name) for name in ("minuslogprior", "chi2", "minuslogpost")]
    found = [term for term in terms if term is not None and term.dtype.kind == "f"]
    if len(found) < len(terms):
        return None
    with np.errstate(all="ignore"):
        ratios = (found[0] + found[1] / 2) / found[2]
    ratios = ratios[np.isfinite(ratios)]
    if not len(ratios):
        return None
    low, middle, high = np.quantile(ratios, (0.25, 0.5, 0.75))
    return float(middle) if high - low < _TOLERANCE * middle else None


def doubt_about(table: Mapping[str, Column]) -> str | None:
    """Why a table cannot show convergence, if its columns say so."""
    columns = {name: column for name, column in table.items() if column.dtype.kind == "f"}
    if marks := [name for name in known.APPROXIMATION if name in columns]:
        return not_a_chain(f"The column {marks[0]} is written by Stan's approximate methods")
    for name in find(columns, (*known.WEIGHT, *known.LOG_WEIGHT)):
        if _weighs(name, columns):
            return not_a_chain(f"The column {name!r} holds importance or nested-sampling weights")
    for name in find(columns, known.LOG_LIKELIHOOD):
        column = columns[name]
        if (column[1:] >= column[:-1]).all() and len(np.unique(column)) >= _LEAST_ROWS:
            return not_a_chain(f"The rows are sorted by {name!r}, as in nested sampling")
    return tempered(temperature_of(columns) or 1)


def warnings_about(columns: Mapping[str, Column]) -> list[str]:
    notes = []
    if weights := find(columns, (*known.WEIGHT, *known.LOG_WEIGHT)):
        notes.append(f"{listing(weights)} was judged as a parameter: rows are not weighted.")
    if all(name in columns and (columns[name] == 0).all() for name in ("lp__", "accept_stat__")):
        notes.append(FIXED_PARAM)
    return notes


def _weighs(name: str, columns: Mapping[str, Column]) -> bool:
    """Whether a column is unequal weights, rather than a parameter with such a name."""
    column = columns[name]
    if len(column) < _LEAST_ROWS or (column == column[0]).all():
        return False
    if name in {".log_weight", "logwt"} or find(columns, known.MINUS_LOG_DENSITY):
        return True
    with np.errstate(all="ignore"):
        weights = np.exp(column) if known.folded(name) in known.LOG_WEIGHT else column
        normalised = weights.max() == 1 or abs(weights.sum() - 1) < _TOLERANCE
    return bool((weights >= 0).all() and normalised and len(np.unique(weights)) > 2)
