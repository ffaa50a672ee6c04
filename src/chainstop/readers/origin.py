"""What InferenceData shows of how its posterior was drawn.

Draws that are not a Markov chain may pass every criterion, however far from the posterior.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.convert import RUN_ATTR
from chainstop.draws.names import APPROXIMATION, LOG_WEIGHT, WEIGHT, folded
from chainstop.readers.doubts import FIXED_PARAM, doubted, not_a_chain
from chainstop.readers.lengths import kept_draws, noted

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
