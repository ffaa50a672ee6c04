"""Signs, in a table or in InferenceData, that draws are not a Markov chain on the posterior.

Such draws may pass every criterion, however far from the posterior they are.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.convert import RUN_ATTR
from chainstop.draws.names import (
    APPROXIMATION,
    LOG_LIKELIHOOD,
    LOG_WEIGHT,
    MINUS_LOG_DENSITY,
    WEIGHT,
    folded,
)
from chainstop.readers.keys import Cells, find
from chainstop.readers.lengths import kept_draws, noted
from chainstop.wording import listing

FIXED_PARAM = (
    "These draws come from Stan's fixed_param algorithm, which samples no parameters. They are not "
    "a Markov chain, so the verdict says nothing about a posterior."
)
#: Rows needed before their order or their sum is more than chance.
_LEAST_ROWS = 50
#: Temperatures closer to 1 than this are rounding.
_TOLERANCE = 1e-3

#: The posterior's attributes that are looked at, here or in making `Draws`.
ATTRS = ("inference_library", "tuning_steps", "sampling_time", RUN_ATTR)
#: Libraries whose MCMC always comes with the sampler's statistics.
_WITH_STATISTICS = {
    *("pymc", "pymc3", "nutpie", "numpyro", "pyro", "blackjax"),
    *("stan", "cmdstan", "cmdstanpy", "pystan"),
}
#: The groups that pymc-extras adds to an approximation.
_APPROXIMATIONS = {
    "pathfinder": "Pathfinder",
    "optimizer_result": "an optimiser or a Laplace approximation",
    "fit": "a Laplace or variational approximation",
}
_NO_STATISTICS = (
    "The sampler's statistics are missing, so these draws may not be a Markov chain. If they come "
    "from a variational fit, a Laplace approximation or the prior, R-hat and ESS cannot show "
    "whether they match the posterior. If they are MCMC, divergences went unchecked."
)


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


def temperature_of(columns: Mapping[str, Cells]) -> float | None:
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


def doubt_about(table: Mapping[str, Cells]) -> str | None:
    """Why a table cannot show convergence, if its columns say so."""
    columns = {name: column for name, column in table.items() if column.dtype.kind == "f"}
    if marks := [name for name in APPROXIMATION if name in columns]:
        return not_a_chain(f"The column {marks[0]} is written by Stan's approximate methods")
    for name in find(columns, (*WEIGHT, *LOG_WEIGHT)):
        if _weighs(name, columns):
            return not_a_chain(f"The column {name!r} holds importance or nested-sampling weights")
    for name in find(columns, LOG_LIKELIHOOD):
        column = columns[name]
        if (column[1:] >= column[:-1]).all() and len(np.unique(column)) >= _LEAST_ROWS:
            return not_a_chain(f"The rows are sorted by {name!r}, as in nested sampling")
    return tempered(temperature_of(columns) or 1)


def warnings_about(columns: Mapping[str, Cells]) -> list[str]:
    notes = []
    if weights := find(columns, (*WEIGHT, *LOG_WEIGHT)):
        notes.append(f"{listing(weights)} was judged as a parameter: rows are not weighted.")
    if all(name in columns and (columns[name] == 0).all() for name in ("lp__", "accept_stat__")):
        notes.append(FIXED_PARAM)
    return notes


def _weighs(name: str, columns: Mapping[str, Cells]) -> bool:
    """Whether a column is unequal weights, rather than a parameter with such a name."""
    column = columns[name]
    if len(column) < _LEAST_ROWS or (column == column[0]).all():
        return False
    if name in {".log_weight", "logwt"} or find(columns, MINUS_LOG_DENSITY):
        return True
    with np.errstate(all="ignore"):
        weights = np.exp(column) if folded(name) in LOG_WEIGHT else column
        normalised = weights.max() == 1 or abs(weights.sum() - 1) < _TOLERANCE
    return bool((weights >= 0).all() and normalised and len(np.unique(weights)) > 2)


def as_sampled(
    draws: Draws, attrs: Mapping[str, Any], groups: Collection[str], stats: Collection[str]
) -> Draws:
    """`draws` without tuning or padding, and with any warning that their origin calls for.

    Args:
        attrs: The posterior's.
        groups: The names of all the groups; none for a posterior that stands alone.
        stats: The names of all the sampler's statistics, of whatever shape.
    """
    if RUN_ATTR in attrs:
        return draws  # a live run kept just these, and a NaN at their end is no padding
    draws = kept_draws(draws)
    for name in draws.sample_stats:
        if folded(name) in map(folded, APPROXIMATION):
            evidence = f"The statistic {name!r} is written by Stan's approximate methods"
            return doubted(draws, not_a_chain(evidence))
        # nutpie's microcanonical sampler records a weight, and is a Markov chain all the same.
        weighs = folded(name) in (*WEIGHT, *LOG_WEIGHT) and "diverging" not in stats
        if weighs and len(np.unique(_values(draws, name))) > 1:
            return doubted(draws, not_a_chain(f"The statistic {name!r} holds unequal weights"))
    warning = _warning(draws, attrs, groups, stats)
    return noted(draws, warning) if warning else draws


def _warning(
    draws: Draws, attrs: Mapping[str, Any], groups: Collection[str], stats: Collection[str]
) -> str | None:
    if "beta" in stats and "log_marginal_likelihood" in stats:
        return not_a_chain("The statistics are those of sequential Monte Carlo (SMC)")
    stans = ("lp", "acceptance_rate")
    if all(name in draws.sample_stats and not _values(draws, name).any() for name in stans):
        return FIXED_PARAM
    sampled = "tuning_steps" in attrs or "sampling_time" in attrs
    for group, method in _APPROXIMATIONS.items():
        if group in groups and not sampled and "diverging" not in stats:
            return not_a_chain(f"The group {group!r} is written by {method}")
    library = str(attrs.get("inference_library", "")).lower()
    if "posterior" not in groups:
        return _NO_STATISTICS if library == "pymc" and not sampled else None
    # PyMC's steps for discrete variables may have nothing to record.
    discrete = sampled and all(array.dtype.kind != "f" for array in draws.posterior.values())
    return _NO_STATISTICS if library in _WITH_STATISTICS and not stats and not discrete else None


def _values(draws: Draws, name: str) -> Any:
    return np.asarray(draws.sample_stats[name][:, :])
