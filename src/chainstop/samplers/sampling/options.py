"""The keywords of ``pm.sample`` that say how to sample, and how they differ between two runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from chainstop.samplers.pymc.defaults import is_pymc_5, sample_defaults, step_classes
from chainstop.samplers.sampling.adapter import Adapter
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.wording import listing

#: The arguments that say how a run begins, and so cannot change one that has begun.
OF_THE_START = ("tune", "init", "random_seed")


def step_options(keywords: Mapping[str, Any], adapter: Adapter) -> dict[str, dict[str, Any]]:
    """The keywords of ``pm.sample`` that are for step methods, by the name of each method."""
    methods = {getattr(kind, "name", "") for kind in step_classes()}
    options = {}
    nuts = {}
    for name, value in keywords.items():
        if name in methods:
            options[name] = dict(value)
        elif name != "start" and name not in sample_defaults():
            nuts[name] = value
    nuts |= options.pop("nuts", {})
    if adapter.is_external or not is_pymc_5():
        nuts |= keywords.get("nuts_sampler_kwargs") or {}
        for_kernel = nuts.pop("nuts_kwargs", None)  # as PyMC 5 takes those of a kernel on JAX
        nuts |= for_kernel or {}
    if adapter.depth_option and "max_treedepth" in nuts:
        nuts[adapter.depth_option] = nuts.pop("max_treedepth")
    if nuts:
        options["nuts"] = nuts
    return options


def storable(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those `options` that are numbers, text or None."""
    kept = {}
    for name, value in options.items():
        plain = value.item() if isinstance(value, np.generic) else value
        if isinstance(plain, int | float | str | None):
            kept[name] = plain
    return kept


def changed_options(
    keywords: Mapping[str, Any],
    previous: PreviousRun,
    adapter: Adapter,
    *,
    start: bool = True,
    steps: bool = True,
) -> str:
    """The previous run's values of those `keywords` that are now given otherwise, as a list.

    Args:
        adapter: The sampler that the previous run is taken to have used.
        start: Whether to compare the arguments that say how a run begins.
        steps: Whether to compare the sampler and its options.
    """
    if not previous.options:
        return ""
    stored = {**previous.options, "nuts_sampler": adapter.name}
    then = _flattened(stored, adapter, start=start, steps=steps)
    now = _flattened(keywords, adapter, start=start, steps=steps)
    changed = []
    for name, value in now.items():
        if name not in then:
            if value != sample_defaults().get(name):
                changed.append(f"the default {name}")
        elif value != then[name]:
            changed.append(f"{name}={then[name]!r}")
    return listing(changed)


def _flattened(
    keywords: Mapping[str, Any], adapter: Adapter, *, start: bool, steps: bool
) -> dict[str, Any]:
    """The options that `changed_options` compares, in one dictionary."""
    found: dict[str, Any] = {}
    if start:
        found |= {name: keywords.get(name) for name in OF_THE_START}
    if steps:
        found["nuts_sampler"] = keywords.get("nuts_sampler")
        for options in step_options(keywords, adapter).values():
            found |= options
    return {name: value for name, value in storable(found).items() if value is not None}
