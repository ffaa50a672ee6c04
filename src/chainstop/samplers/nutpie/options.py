"""nutpie's keywords: those that it takes, and those that a finished run was given."""

import inspect
import json
from collections.abc import Iterable, Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

from chainstop.errors import SettingError
from chainstop.errors.arguments import is_number, whole_number
from chainstop.samplers.nutpie.internals import SETTINGS_CLASSES, takes

#: Keywords that some release of nutpie takes or documents. It cannot list its own, so these are for
#: suggesting spellings, and for telling a keyword that it rejects from a misspelt setting of ours.
_NAMES = """
    adaptation check_turning dynamic_step_size early_window_switch_freq exact_normal_trajectory
    extra_doublings initial_step mass_matrix_eigval_cutoff mass_matrix_gamma mass_matrix_switch_freq
    max_energy_error max_step_size maxdepth microcanonical_trajectory mindepth
    momentum_decoherence_length num_try_init progress_callback sampler step_size
    step_size_adam_learning_rate step_size_adapt_method step_size_jitter store_divergences
    store_gradient store_mass_matrix store_transformed store_unconstrained subsample_frequency
    target_accept target_integration_time train_on_orbit trajectory use_grad_based_mass_matrix
    window_switch_freq
"""
_TUNABLE = frozenset(_NAMES.split())
#: ``nutpie.sample`` translates these itself, though its signature no longer shows them.
_DEPRECATED = {"low_rank_modified_mass_matrix", "transform_adapt"}

#: How each ``adaptation`` is asked for in the releases that lack that keyword.
_OLDER_ADAPTATIONS: dict[str, dict[str, bool]] = {
    "diag": {},
    "draw_diag": {"use_grad_based_mass_matrix": False},
    "low_rank": {"low_rank_modified_mass_matrix": True},
    "flow": {"transform_adapt": True},
}

#: The keywords whose values nutpie records under another name.
_RECORDED_AS = {
    "early_mass_matrix_switch_freq": "early_window_switch_freq",
    "eigval_cutoff": "mass_matrix_eigval_cutoff",
    "gamma": "mass_matrix_gamma",
    "jitter": "step_size_jitter",
}

_REFUSED = {
    "draws": "The rule decides the number of draws. Set the cap with max_draws.",
    "num_draws": "The rule decides the number of draws. Set the cap with max_draws.",
    "num_chains": "Use chains.",
    "blocking": "It returns when the run has stopped.",
    "return_raw_trace": "The draws are returned as run.idata.",
    "zarr_store": "Save run.idata once the run has stopped.",
    "random_seed": "Use seed.",
    "max_treedepth": "nutpie calls it maxdepth.",
}


def option_names(nutpie: ModuleType, given: Iterable[str]) -> set[str]:
    """Every keyword that is not one of our settings, with any of `given` that nutpie has."""
    probed = {name for name in given for kind in SETTINGS_CLASSES if takes(nutpie, kind, name)}
    return _named(nutpie) | probed | _TUNABLE | _REFUSED.keys() | {"max_draws", "compile_kwargs"}


def checked_options(
    nutpie: ModuleType, options: Mapping[str, Any], *, seed: Any, tune: Any
) -> dict[str, Any]:
    """Keywords for ``nutpie.sample``, without those that it would reject, ignore or crash on."""
    for name, remedy in _REFUSED.items():
        if name in options:
            raise SettingError(f"run_nutpie does not take {name}. {remedy}")
    for name in sorted(options.keys() - _named(nutpie)):
        taken = {kind: takes(nutpie, kind, name) for kind in SETTINGS_CLASSES}
        chosen = "nuts" if name == "sampler" else str(options.get("sampler", "nuts"))
        if taken.get(chosen) is False:
            others = "".join(f" except with sampler={kind!r}" for kind in taken if taken[kind])
            raise SettingError(f"nutpie {nutpie.__version__} does not take {name}{others}.")
    tune = options.get("num_tune") if tune is None else tune
    accept = options.get("target_accept", 0.8)
    if not is_number(accept) or not 0 < accept < 1:
        raise SettingError(f"target_accept must be between 0 and 1, not {accept!r}.")
    return {
        "progress_bar": False,
        **options,
        "seed": None if seed is None else whole_number("seed", seed, 0),
        "tune": None if tune is None else whole_number("tune", tune, 1),
    }


def _named(nutpie: ModuleType) -> set[str]:
    parameters = inspect.signature(nutpie.sample).parameters
    return set(parameters) - {"compiled_model", "kwargs"} | _DEPRECATED


def as_installed(nutpie: ModuleType, options: Mapping[str, Any]) -> dict[str, Any]:
    """The `options` of a run that a later nutpie may have made, as this release spells them."""
    spelt = dict(options)
    # Only the releases without ``adaptation`` show the older keywords in their signature.
    is_older = _DEPRECATED.issubset(inspect.signature(nutpie.sample).parameters)
    if is_older and spelt.get("adaptation") in _OLDER_ADAPTATIONS:
        adaptation = spelt.pop("adaptation")
        spelt |= _OLDER_ADAPTATIONS[adaptation]
    return spelt


def recorded_options(settings: Any) -> dict[str, Any]:
    """The keywords that repeat a run, from the JSON `settings` that later releases record in it."""
    try:
        nutpie, stored = import_module("nutpie"), json.loads(settings)
        general, kind, adaptation = stored["settings"], stored["sampler"], stored["adaptation"]
        adapting = general["adapt_options"]
        masses, steps = adapting["mass_matrix_options"], adapting["step_size_settings"]
    except (ImportError, KeyError, TypeError, ValueError):
        return {}
    found = {_RECORDED_AS.get(k, k): v for k, v in (general | adapting | masses | steps).items()}
    # Whether unconstrained values are stored follows from the groups that are to be returned.
    names = found.keys() & _TUNABLE - {"store_unconstrained"}
    options = {
        n: found[n] for n in sorted(names) if found[n] is not None and takes(nutpie, kind, n)
    }
    by_draws = masses.get("use_grad_based_estimate") is False
    options["adaptation"] = "draw_diag" if by_draws else adaptation
    return options if kind == "nuts" else options | {"sampler": kind}
