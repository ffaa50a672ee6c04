"""The keywords that `run_nutpie` hands on to nutpie."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from chainstop.criteria.criterion import is_number, whole_number
from chainstop.errors import SettingError

#: What ``nutpie.sample`` takes through ``**kwargs``, and recent releases cannot list.
_TUNABLE = frozenset(
    {
        "check_turning",
        "dynamic_step_size",
        "early_window_switch_freq",
        "exact_normal_trajectory",
        "extra_doublings",
        "initial_step",
        "low_rank_modified_mass_matrix",
        "mass_matrix_eigval_cutoff",
        "mass_matrix_gamma",
        "mass_matrix_switch_freq",
        "max_energy_error",
        "max_step_size",
        "maxdepth",
        "microcanonical_trajectory",
        "mindepth",
        "momentum_decoherence_length",
        "num_try_init",
        "step_size",
        "step_size_adam_learning_rate",
        "step_size_adapt_method",
        "step_size_jitter",
        "store_divergences",
        "store_gradient",
        "store_mass_matrix",
        "store_transformed",
        "store_unconstrained",
        "subsample_frequency",
        "target_accept",
        "target_integration_time",
        "train_on_orbit",
        "transform_adapt",
        "use_grad_based_mass_matrix",
        "window_switch_freq",
    }
)

_REFUSED = {
    "draws": "The rule decides the number of draws. Set the cap with max_draws.",
    "blocking": "It returns when the run has stopped.",
    "return_raw_trace": "The draws are returned as run.idata.",
    "zarr_store": "Save run.idata once the run has stopped.",
    "random_seed": "Use seed.",
    "max_treedepth": "nutpie calls it maxdepth.",
}


def option_names(nutpie: ModuleType) -> set[str]:
    """Every keyword that is not one of chainstop's settings."""
    named = set(inspect.signature(nutpie.sample).parameters) - {"compiled_model", "kwargs"}
    return named | _TUNABLE | _REFUSED.keys() | {"max_draws", "compile_kwargs"}


def checked_options(options: Mapping[str, Any], *, seed: Any, tune: Any) -> dict[str, Any]:
    """Keywords for ``nutpie.sample``, without those that it would ignore or crash on."""
    for name, remedy in _REFUSED.items():
        if name in options:
            raise SettingError(f"run_nutpie does not take {name}. {remedy}")
    accept = options.get("target_accept", 0.8)
    if not is_number(accept) or not 0 < accept < 1:
        raise SettingError(f"target_accept must be between 0 and 1, not {accept!r}.")
    return {
        "progress_bar": False,
        **options,
        "seed": None if seed is None else whole_number("seed", seed, 0),
        "tune": None if tune is None else whole_number("tune", tune, 1),
    }
