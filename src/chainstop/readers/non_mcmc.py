"""Signs, in a table or in InferenceData, that draws are not a Markov chain on the posterior.

Such draws may pass every criterion, however far from the posterior they are.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws import names as known
from chainstop.draws.convert import REPORT_ATTR, RUN_ATTR
from chainstop.draws.names import folded
from chainstop.readers.columns import Cells, are_counts, find
from chainstop.readers.lengths import kept_draws, noted
from chainstop.wording import listing

#: Rows needed before their order or their sum is more than chance.
_LEAST_ROWS = 50
#: Temperatures, and sums of weights, that are closer to 1 than this differ only by rounding.
_TOLERANCE = 1e-3
#: Independent draws have an autocorrelation of this many standard errors once in 150,000 times.
_CHANCE = 4.5
#: A parameter is seldom this far below its largest value, as nested sampling's weights are.
_WIDE = 1e-8

#: The posterior's attributes that are looked at, here or in making `Draws`.
ATTRS = (
    *("inference_library", "modeling_interface", "pymc_marketing_version"),
    *("tuning_steps", "sampling_time", RUN_ATTR, REPORT_ATTR),
)
#: Libraries whose MCMC always comes with the sampler's statistics.
_WITH_STATISTICS = {
    *("pymc", "pymc3", "bambi", "nutpie", "numpyro", "pyro", "blackjax"),
    *("stan", "cmdstan", "cmdstanpy", "pystan"),
}
#: The groups that PyMC and pymc-extras add to an approximation, and the methods that write them.
_APPROXIMATIONS = {
    "pathfinder": "Pathfinder",
    "optimizer_result": "an optimiser or a Laplace approximation",
    "fit": "a Laplace or variational approximation",
}
_STANS = "one of Stan's approximate methods"
_WEIGHTED = "importance or nested sampling"
_UNRECORDED = "a variational fit, a Laplace approximation or the prior"


def doubted(draws: Draws, doubt: str | None) -> Draws:
    """Make `draws` never pass. `doubt` is a warning too, in case another fault is the message."""
    return replace(noted(draws, doubt), doubt=doubt) if doubt else draws


def not_a_chain(draws: Draws, method: str, evidence: str, *, may_pass: bool = False) -> Draws:
    """Mark `draws` as made by `method`, as the clause `evidence` shows."""
    reason = (
        f"{evidence}, so these draws are not a Markov chain. R-hat and ESS cannot show whether "
        "they match the posterior."
    )
    return (noted if may_pass else doubted)(replace(draws, not_mcmc=method), reason)


def fixed_param(draws: Draws) -> Draws:
    method = "Stan's fixed_param algorithm"
    return not_a_chain(draws, method, f"They come from {method}", may_pass=True)


def tempered(draws: Draws, temperature: float) -> Draws:
    if abs(temperature - 1) < _TOLERANCE:
        return draws
    return doubted(
        draws,
        f"These draws were sampled at a temperature of {temperature:.3g}, so they are not from the "
        "posterior, and reweighting them leaves far fewer effective draws than are shown. Check a "
        "run at a temperature of 1.",
    )


def temperature_of(columns: Mapping[str, Cells]) -> float | None:
    """Find Cobaya's temperature, by which it divides the log posterior and not its terms."""
    if not {"minuslogprior", "chi2", "minuslogpost"} <= columns.keys():
        return None
    with np.errstate(all="ignore"):
        ratios = (columns["minuslogprior"] + columns["chi2"] / 2) / columns["minuslogpost"]
    if not len(ratios := ratios[np.isfinite(ratios)]):
        return None
    low, middle, high = np.quantile(ratios, (0.25, 0.5, 0.75))
    return float(middle) if high - low < _TOLERANCE * middle else None


def with_table_origin(draws: Draws, table: Mapping[str, Cells]) -> Draws:
    """Mark `draws` with what the columns of their `table` show of how they were made."""
    columns = {name: column for name, column in table.items() if column.dtype.kind == "f"}
    if marks := [name for name in known.APPROXIMATION if name in columns]:
        return not_a_chain(draws, _STANS, f"The column {marks[0]} is written by {_STANS}")
    weights = find(columns, (*known.WEIGHT, *known.LOG_WEIGHT))
    if name := next((name for name in weights if _weighs(name, columns)), None):
        evidence = f"The column {name!r} holds importance or nested-sampling weights"
        return not_a_chain(draws, _WEIGHTED, evidence)
    for name in find(columns, known.LOG_LIKELIHOOD):
        column = columns[name]
        if (column[1:] >= column[:-1]).all() and len(np.unique(column)) >= _LEAST_ROWS:
            evidence = f"The rows are sorted by {name!r}, as in nested sampling"
            return not_a_chain(draws, _WEIGHTED, evidence)
    if all(name in columns and not columns[name].any() for name in ("lp__", "accept_stat__")):
        return fixed_param(draws)
    if weights:
        note = f"{listing(weights)} was judged as a parameter: rows are not weighted."
        draws = noted(draws, note)
    return tempered(draws, temperature_of(columns) or 1)


def _weighs(name: str, columns: Mapping[str, Cells]) -> bool:
    """Whether a column is unequal weights, rather than a parameter with such a name."""
    column = columns[name]
    if len(column) < _LEAST_ROWS or (column == column[0]).all():
        return False
    if name in {".log_weight", "logwt"} or find(columns, known.MINUS_LOG_DENSITY):
        return True
    with np.errstate(all="ignore"):
        weights = np.exp(column) if folded(name) in known.LOG_WEIGHT else column
        normalised = weights.max() == 1 or abs(weights.sum() - 1) < _TOLERANCE
    return bool((weights >= 0).all() and normalised and len(np.unique(weights)) > 2)


def headerless_warning(columns: Mapping[str, Cells]) -> list[str]:
    """Warn if a table has numbers in place of names, and its first column looks like weights."""
    names = [name for name in columns if name]
    if not names or not all(re.fullmatch(r"(var_|V)?[0-9]+", name) for name in names):
        return []
    first = columns[names[0]]
    if first.dtype.kind != "f" or not (first >= 0).all() or not first.any():
        return []
    if are_counts(first).all():
        weighs = len(first) <= 2 or not (np.diff(first) > 0).all()  # or else it counts the rows
    else:
        normalised = first.max() == 1 or np.isclose([first.sum(), first.mean()], 1, 1e-3).any()
        weighs = bool(normalised or np.quantile(first[first > 0], 0.1) <= _WIDE * first.max())
    warning = (
        "The table has no header and its first column looks like weights, but it was judged as a "
        "parameter and no row was repeated. If they are weights, this verdict is void: put the "
        "run's .paramnames file beside it, or head the columns 'weight minuslogpost ...'."
    )
    return [warning] if weighs else []


def as_sampled(
    draws: Draws, attrs: Mapping[str, Any], groups: Collection[str], stats: Collection[str]
) -> Draws:
    """Remove tuning and padding from InferenceData's `draws`, and mark how they were made.

    Args:
        attrs: The attributes of the posterior.
        groups: The names of all the groups, which are none for a posterior that stands alone.
        stats: The names of all the sampler's statistics, of whatever shape.
    """
    marketing = "fit_data" in groups or "pymc_marketing_version" in attrs
    interface = "pymc-marketing" if marketing else str(attrs.get("modeling_interface", ""))
    draws = replace(draws, interface=interface.lower())
    if RUN_ATTR in attrs:
        return draws  # a live run kept just these, and a NaN at their end is no padding
    draws = kept_draws(draws)
    recorded = draws.sample_stats
    for name in recorded:
        if folded(name) in map(folded, known.APPROXIMATION):
            return not_a_chain(draws, _STANS, f"The statistic {name!r} is written by {_STANS}")
        # nutpie's microcanonical sampler records a weight, and is a Markov chain all the same.
        weighs = folded(name) in (*known.WEIGHT, *known.LOG_WEIGHT) and "diverging" not in stats
        if weighs and len(np.unique(np.asarray(recorded[name]))) > 1:
            return not_a_chain(draws, _WEIGHTED, f"The statistic {name!r} holds unequal weights")
    if "beta" in stats and "log_marginal_likelihood" in stats:
        method = "sequential Monte Carlo (SMC)"
        return not_a_chain(draws, method, f"The statistics are those of {method}", may_pass=True)
    stans = ("lp", "acceptance_rate")
    if all(name in recorded and not np.asarray(recorded[name]).any() for name in stans):
        return fixed_param(draws)
    timed = "tuning_steps" in attrs or "sampling_time" in attrs
    for group, method in _APPROXIMATIONS.items():
        if group in groups and not timed and not {"diverging", "accept"} & set(stats):
            return not_a_chain(draws, method, f"The group {group!r} is written by {method}")
    library = draws.library or draws.interface
    expected = library in _WITH_STATISTICS if "posterior" in groups else library == "pymc"
    if stats or not expected:
        return draws
    if timed or not are_independent(draws):
        # PyMC's steps for discrete variables may have nothing to record.
        continuous = any(array.dtype.kind == "f" for array in draws.posterior.values())
        note = "The sampler's statistics are missing, so divergences went unchecked."
        return noted(draws, note) if continuous and "posterior" in groups else draws
    reason = (
        "The sampler's statistics are missing and the draws are independent, so they may not be a "
        f"Markov chain. If they come from {_UNRECORDED}, R-hat and ESS cannot show whether they "
        "match the posterior."
    )
    # PyMC gives these as one chain, and always records the time that its MCMC took.
    certain = library in {"pymc", "bambi"} and draws.chains == 1
    return (doubted if certain else noted)(replace(draws, not_mcmc=_UNRECORDED), reason)


def are_independent(draws: Draws) -> bool:
    """Whether a sample of the scalars shows no dependence between one draw and the next.

    NUTS can leave successive values uncorrelated, but not their distances from the centre.
    """
    for array in [a for a in draws.posterior.values() if a.dtype.kind in "biuf"][:8]:
        box = (slice(8), slice(-2000, None), *[slice(2)] * len(array.shape[2:]))
        values = np.asarray(array[box])
        for at in list(np.ndindex(values.shape[2:]))[:2]:
            series = values[(..., *at)]
            ranks = np.sort(series, axis=None).searchsorted(series)
            for score in (ranks, abs(ranks - ranks.mean())):
                centred = score - score.mean()
                products = centred[:, 1:] * centred[:, :-1]
                if abs(products.sum()) > _CHANCE * np.sqrt(np.square(products).sum()):
                    return False
    return True
