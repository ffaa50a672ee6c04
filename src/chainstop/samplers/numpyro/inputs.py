"""Make sense of `run_numpyro`'s arguments, refusing those that would mislead or fail later."""

import inspect
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral
from typing import Any

import jax
from numpyro.infer.mcmc import MCMC, MCMCKernel
from numpyro.util import is_prng_key

from chainstop.errors import InputError, SettingError
from chainstop.errors.arguments import canonical, whole_number
from chainstop.settings.keywords import SETTINGS

MCMC_OPTIONS = {"num_warmup", "num_samples", "num_chains", "chain_method", "thinning"}


def model_of(kernel: Any) -> Any:
    """A kernel's model, or None if it has only a potential function."""
    return getattr(kernel, "model", None) or getattr(kernel, "_model", None)


def model_keywords(
    kernel: Any, args: Sequence[Any], kwargs: Mapping[str, Any], given: Collection[str]
) -> set[str]:
    """The model's parameters that are still open to a keyword."""
    model = model_of(kernel)
    # Handlers such as reparam, and the Gibbs kernels, wrap the model in something of their own.
    while hasattr(model, "fn") or (getattr(model, "args", None) and callable(model.args[0])):
        model = model.fn if hasattr(model, "fn") else model.args[0]
    try:
        signature = inspect.signature(model)
        bound = signature.bind_partial(*args).arguments
    except (TypeError, ValueError):
        return set()
    names = {
        name
        for name, parameter in signature.parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        and name not in bound
        and name not in kwargs
    }
    ours = {canonical(name) for name in (*SETTINGS, *MCMC_OPTIONS)}
    for name in given:
        if name in names and canonical(name) in ours:
            raise SettingError(
                f"{name} is both a setting and a parameter of the model. Give the model's in "
                "model_kwargs."
            )
    return names


def as_mcmc(sampler: Any, options: Mapping[str, Any]) -> Any:
    """`sampler` if it is an ``MCMC``, or else one around that kernel."""
    if "num_samples" in options:
        raise SettingError("The rule decides the number of draws. Set the cap with max_draws.")
    if isinstance(sampler, MCMC):
        if options:
            raise SettingError(f"Give {', '.join(options)} to MCMC, not to run_numpyro.")
        mcmc = sampler
    elif isinstance(sampler, MCMCKernel):
        chains = whole_number("num_chains", options.get("num_chains", 4), 1)
        thinning = whole_number("thinning", options.get("thinning", 1), 1)
        warmup = whole_number("num_warmup", options.get("num_warmup", 1000), 0)
        usual = "parallel" if jax.local_device_count() >= chains else "sequential"
        method = options.get("chain_method", "vectorized" if sampler.is_ensemble_kernel else usual)
        try:
            mcmc = MCMC(
                sampler,
                num_warmup=warmup,
                num_samples=thinning,
                num_chains=chains,
                thinning=thinning,
                chain_method=method,
                progress_bar=False,
            )
        except ValueError as error:
            raise SettingError(f"chain_method cannot be {method!r}. {error}.") from error
    else:
        raise InputError(
            "run_numpyro takes an MCMC or a kernel such as NUTS(model), not "
            f"{type(sampler).__name__}."
        )
    if getattr(mcmc.sampler, "_randomize_split", False):
        raise SettingError(
            f"Make {type(mcmc.sampler).__name__} with randomize_split=False. Otherwise it shuffles "
            "the walkers at every step, which hides their autocorrelation and any that are stuck."
        )
    return mcmc


def chain_keys(rng_key: Any, chains: int) -> Any:
    """The key of a single chain, or a key for each, as ``MCMC.run`` makes them."""
    if isinstance(rng_key, Integral) and not isinstance(rng_key, bool):
        rng_key = jax.random.key(int(rng_key))
    if hasattr(rng_key, "shape") and is_prng_key(rng_key):
        return jax.random.split(rng_key, chains) if chains > 1 else rng_key
    if getattr(rng_key, "shape", ())[:1] == (chains,) and is_prng_key(rng_key[0]):
        return rng_key if chains > 1 else rng_key[0]
    raise SettingError(
        f"rng_key must be a JAX key, {chains} of them, or an integer seed. It comes before the "
        "model's arguments."
    )
