"""What `run_nutpie` and `sample` add to the draws of a run of nutpie."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from chainstop.draws import Draws
from chainstop.draws.convert import standard_stats
from chainstop.draws.idata import posterior_of, set_group, to_dataset
from chainstop.samplers.protocol import Block


def describe_run(
    idata: Any, data: Mapping[str, Any], attrs: Mapping[str, Any], seconds: float, tune: int
) -> None:
    """Add the model's `data` groups, and record in the posterior what made the run and how."""
    for name, dataset in data.items():
        set_group(idata, name, dataset)
    posterior_of(idata).attrs.update(attrs, sampling_time=seconds, tuning_steps=tune)


def add_warmup(idata: Any, warmup: Block, judged: Draws) -> None:
    """Make the warm-up groups, with the labels and the statistics of the `judged` draws."""
    recorded = standard_stats(warmup.sample_stats)
    stats = {name: recorded[name] for name in judged.sample_stats}
    draws = replace(judged, posterior=warmup.posterior, sample_stats=stats)
    set_group(idata, "warmup_posterior", to_dataset(draws, draws.posterior))
    set_group(idata, "warmup_sample_stats", to_dataset(draws, stats))
