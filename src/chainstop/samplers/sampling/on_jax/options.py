"""The options of a kernel on JAX: those that are given, and those that a previous run shows."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from chainstop.errors import SettingError, log, suggest, warn
from chainstop.samplers.protocol import at_draws
from chainstop.samplers.pymc.defaults import is_pymc_5
from chainstop.samplers.sampling.evaluator import flattened, spread
from chainstop.samplers.sampling.mass_matrix import LEAST_DRAWS, MOST_DRAWS, Scatter
from chainstop.samplers.sampling.plan import Plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request

#: The options that PyMC takes for itself, with its defaults. Each block leaves the device as it
#: is made, so those for postprocessing have no effect.
_OF_PYMC: dict[str, Any] = {
    "target_accept": 0.8,
    "jitter": True,
    "keep_untransformed": False,
    "chain_method": "parallel",
    "postprocessing_backend": None,
    "postprocessing_vectorize": None,
    "postprocessing_chunks": None,
}


def split_options(
    plan: Plan, previous: PreviousRun, known: set[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that PyMC would take for itself, and those for the kernel.

    Args:
        known: The names of the options that the kernel takes.
    """
    options = plan.nuts
    if options.get("algorithm") == "nuts":  # the only one for which PyMC can record statistics
        del options["algorithm"]
    if plan.points:
        if acceptance := previous.acceptance():
            options.setdefault("target_accept", acceptance)
        if depth := previous.deepest_tree():
            options.setdefault(plan.adapter.depth_option, depth)
    ours = {name: options.pop(name, default) for name, default in _OF_PYMC.items()}
    for name in sorted(options.keys() - known):
        message = f"{plan.sampler} has no option {name!r}.{suggest(name, [*known, *ours])}"
        if not is_pymc_5():  # whose pm.sample ignores all of nuts={...}
            raise SettingError(message)
        warn(f"{message} It is ignored.")
        del options[name]
    return ours, options


def chain_method(method: Any, chains: int) -> Any:
    """The ``chain_method`` to use, which is the one given unless JAX has too few devices."""
    if method not in ("parallel", "vectorized", "sequential") and not callable(method):
        raise SettingError(
            f'chain_method must be "parallel", "vectorized" or "sequential", not {method!r}.'
        )
    if method != "parallel" or jax.local_device_count() >= chains:
        return method
    log(f"JAX has too few devices for {chains} chains, so they take turns.")
    return "sequential"


def resuming_metric(request: Request, previous: PreviousRun, options: Mapping[str, Any]) -> Any:
    """An inverse mass matrix from the previous draws, of the kind that the `options` ask for.

    It is None if they ask for none to be learnt, or if the draws show too little.
    """
    if not options.get("adapt_mass_matrix", True):
        return None
    some = at_draws(previous.values, spread(previous.length, MOST_DRAWS))
    names = [value.name for value in request.model.value_vars]
    x = flattened(request.evaluator.unconstrained(some), names)
    x = x[:, np.isfinite(x).all(axis=(0, 2))]  # a draw may have been rounded onto a bound
    if x.shape[0] * x.shape[1] < LEAST_DRAWS:
        return None
    scatter = Scatter.of(x)
    if not scatter.moved.all():
        return None
    is_dense = options.get("dense_mass") or not options.get("is_mass_matrix_diagonal", True)
    if not is_dense:
        return jax.numpy.asarray(scatter.variance)
    shrink = scatter.shrinkage
    # Scaling `scatter.covariance` instead would round otherwise, and change a seed's draws.
    covariance = (1 - shrink) * scatter.offsets.T @ scatter.offsets / scatter.count
    return jax.numpy.asarray(covariance + shrink * np.diag(scatter.variance))
