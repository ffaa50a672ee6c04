"""InferenceData's groups, from whichever kind of file, as `Draws`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.convert import Dimensioned, by_chain_and_draw, from_groups
from chainstop.draws.lazy import LazyArray, first_draws, size_of
from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.lengths import noted
from chainstop.readers.non_mcmc import as_sampled
from chainstop.wording import listing


@dataclass(frozen=True)
class Group:
    """One group, with its variables in the file's own order of axes."""

    variables: Mapping[str, Dimensioned] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)


def no_posterior(groups: Collection[str]) -> InputError:
    held = f" Its groups are {listing(list(groups), 8)}." if groups else ""
    return InputError(f"There is no posterior group, so no draws to judge.{held}")


def draws_of(posterior: Group, sample_stats: Group, groups: Collection[str], budget: int) -> Draws:
    """The run in these two of a file's `groups`, loaded if it comes to `budget` bytes or less."""
    arrays, dims = by_chain_and_draw(posterior.variables)
    if not arrays:
        found = dict.fromkeys(dim for names, _ in posterior.variables.values() for dim in names)
        raise InputError(
            "There is no posterior variable with a 'draw' dimension"
            + (f"; the dimensions are {listing(list(found), 8)}." if found else ".")
        )
    stats, stat_dims = by_chain_and_draw(sample_stats.variables)
    limits.check_declared(array.shape for array in arrays.values())
    # Along an unlimited dimension, a writer extends one variable at a time.
    lengths = {array.shape[1] for array in arrays.values()}
    if len(lengths) > 1:
        arrays = {name: first_draws(array, min(lengths)) for name, array in arrays.items()}
        stats = {name: first_draws(array, min(lengths)) for name, array in stats.items()}
    draws = from_groups(arrays, stats, {**stat_dims, **dims}, posterior.coords, posterior.attrs)
    if len(lengths) > 1:
        draws = noted(draws, f"Only the first {min(lengths):,} draws hold every variable.")
    if sum(map(size_of, (*arrays.values(), *draws.sample_stats.values()))) <= budget:
        draws = replace(
            draws, posterior=_loaded(draws.posterior), sample_stats=_loaded(draws.sample_stats)
        )
    return as_sampled(draws, posterior.attrs, groups, sample_stats.variables)


def _loaded(arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(a) if isinstance(a, LazyArray) else a for name, a in arrays.items()}
