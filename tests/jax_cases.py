"""The model and the probes that the tests of samplers on JAX share. Nothing here starts JAX."""

import os
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest

import chainstop

Y = np.array([1.2, -0.3, 2.5])
#: The posterior mean of `mu`.
MEAN = Y / 2


@cache
def model():
    import pymc as pm

    with pm.Model(coords={"site": ["north", "south", "west"]}) as made:
        mu = pm.Normal("mu", dims="site")
        pm.Deterministic("scaled", mu * pm.LogNormal("scale", 0, 0.1))
        pm.Normal("y", mu, pm.Data("noise", np.ones(3), dims="site"), observed=Y, dims="site")
    return made


def options(sampler, **changes):
    """Keywords for ``pm.sample`` and for `chainstop.sample`."""
    return {
        "model": model(),
        "nuts_sampler": sampler,
        "tune": 100,
        "chains": 2,
        "random_seed": 3,
        "target_accept": 0.85,
        "initvals": {"scale": 1.2},
        "idata_kwargs": {
            "log_likelihood": True,
            "dims": {"scaled": ["letter"]},
            "coords": {"letter": ["a", "b", "c"]},
        },
        "progressbar": False,
        "compute_convergence_checks": False,
    } | changes


def on_draw(draws, number):
    """A plugin that sends this process a signal at the check of `draws`."""

    class Signalling:
        @chainstop.hookimpl
        def chainstop_on_check(self, progress):
            if progress.draws == draws:
                os.kill(os.getpid(), number)

    return Signalling()


@contextmanager
def compilations():
    """Yields a list: how much JAX had traced and compiled before and after each block."""
    import jax

    from chainstop.samplers.numpyro.chains import CompiledChains

    events, totals, advance = [], [], CompiledChains.advance

    def hear(event, duration, **details):
        events.extend([event] if "/compile/" in event else [])

    def counted(*args):
        totals.append(len(events))
        advanced = advance(*args)
        totals.append(len(events))
        return advanced

    jax.monitoring.register_event_duration_secs_listener(hear)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(CompiledChains, "advance", counted)
            yield totals
    finally:
        jax.monitoring.unregister_event_duration_listener(hear)
