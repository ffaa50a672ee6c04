"""A NumPyro ``MCMC`` as a `Sampler`."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from chainstop.draws import Draws
from chainstop.draws.idata import posterior_of, set_group, to_idata
from chainstop.draws.roles import Roles
from chainstop.errors import InputError, describe
from chainstop.samplers.numpyro.chains import CompiledChains
from chainstop.samplers.numpyro.fields import Fields, labelled
from chainstop.samplers.numpyro.inputs import chain_keys, model_of
from chainstop.samplers.protocol import Block


class NumpyroSampler(CompiledChains):
    """Initialises the chains as ``MCMC.run`` would, and steps them to the same draws."""

    def __init__(
        self,
        mcmc: Any,
        rng_key: Any,
        arguments: tuple[tuple[Any, ...], dict[str, Any]],
        *,
        cap: int,
        every: int,
        init_params: Any,
        extra_fields: Sequence[str],
        idata_kwargs: Mapping[str, Any],
    ) -> None:
        super().__init__(mcmc.num_chains, mcmc.chain_method, mcmc.thinning)
        if getattr(mcmc, "_jit_model_args", False) and not self._across:
            self._data = jax.device_put(arguments)
        self._mcmc, self._kernel, self._arguments = mcmc, _fresh(mcmc.sampler), arguments
        self.attrs: Mapping[str, str] = {
            "inference_library": "numpyro",
            "inference_library_version": numpyro.__version__,
        }
        # MCMC drops the steps that do not make up a whole thinned draw at the start.
        self._odd_steps, self.cap, self._every = mcmc.num_samples % mcmc.thinning, cap, every
        self.tune = self._odd_steps + (mcmc.num_warmup if mcmc.post_warmup_state is None else 0)
        self._fields, keys = Fields(self._kernel, extra_fields), chain_keys(rng_key, self.chains)
        try:
            empty = self._prepare(self._start(keys, init_params))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"NumPyro could not start the chains ({describe(error)}). Check the model, its "
                "arguments and the initial values."
            ) from error

        sites = self._stacked([self._fields.sites(state) for state in self._states])
        sites = {name: np.asarray(x) for name, x in sites.items() if name in empty.posterior}
        free = frozenset(name for name, x in sites.items() if x.dtype.kind == "f")
        whole = {n for n, x in sites.items() if x.shape[1:] == empty.posterior[n].shape[2:]}
        #: Where the discrete sites began.
        self._starts = {n: sites[n][:, None] for n in whole - free if sites[n].size}
        # Other kernels move all their coordinates or none, or set a Gibbs site as they please.
        walkers = self._kernel.is_ensemble_kernel
        roles = Roles(free & whole if walkers else frozenset(), modelled=True)
        ensemble = np.zeros(self.chains, int) if walkers else None
        bare = Draws(empty.posterior, empty.sample_stats, ensemble=ensemble, free=free, roles=roles)
        model = model_of(self._kernel)
        self.template, self._observed, self.notes = labelled(bare, model, arguments, idata_kwargs)

    def advance(self, limit: int, halting: Callable[[], bool]) -> Block | None:
        early = self.tune + 1 - self.length
        # A block ends at each check, so that the state is that of the last draw, however it stops.
        check = self.length + self._every - (self.length - self.tune) % self._every
        block = super().advance(limit if early > 1 else min(limit, check), halting)
        if block and early > 0:  # note which discrete elements have moved by the first draw
            discrete = dict(self.template.roles.discrete)
            for name, start in self._starts.items():
                moved = np.flatnonzero((block.posterior[name][:, :early] != start).any(axis=(0, 1)))
                discrete[name] = tuple(sorted({*discrete.get(name, ()), *moved.tolist()}))
            roles = replace(self.template.roles, discrete=discrete)
            self.template = replace(self.template, roles=roles)
        return block

    def tune_longer(self) -> bool:
        return False

    def idata(self, draws: Draws) -> Any:
        idata = to_idata(draws)
        if self._observed is not None:
            set_group(idata, "observed_data", self._observed)
        posterior_of(idata).attrs.update(self.attrs, tuning_steps=self._mcmc.num_warmup)
        return idata

    def hand_back(self, kept: Draws) -> None:
        """Leave the user's ``MCMC`` as a run of these draws would have, for ``get_samples``."""
        mcmc, state = self._mcmc, self._states[0]
        if self._sequential and self.chains > 1:
            state = jax.tree.map(lambda *leaves: jnp.stack(leaves), *self._states)
        # MCMC has no public way to be given its results.
        mcmc._states, mcmc._states_flat = jax.tree.map(jnp.array, self._fields.unnamed(kept)), None
        mcmc._last_state, (mcmc._args, mcmc._kwargs) = state, self._arguments
        mcmc.num_samples = kept.length * self._thinning + self._odd_steps
        if hasattr(mcmc, "_set_collection_params"):
            mcmc._set_collection_params()

    def _start(self, keys: Any, init_params: Any) -> list[Any]:
        def start(inputs: tuple[Any, Any]) -> Any:
            (key, params), (args, kwargs) = inputs, self._arguments
            return self._kernel.init(
                key, self._mcmc.num_warmup, params, model_args=args, model_kwargs=kwargs
            )

        params = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), init_params)
        if self.chains > 1 and any(x.shape[:1] != (self.chains,) for x in jax.tree.leaves(params)):
            raise InputError(f"init_params needs a first axis for the {self.chains} chains.")
        groups = self._grouped if self.chains > 1 else lambda tree: [tree]
        starts, warm = groups((keys, params)), self._mcmc.post_warmup_state
        if warm is None:
            return list(map(self._mapped(start), starts))
        self._mapped(start)(starts[0])  # a kernel builds its step function here
        return groups(warm._replace(rng_key=keys[0] if self._kernel.is_ensemble_kernel else keys))

    def _step(self, state: Any, data: Any) -> Any:
        return self._kernel.sample(state, *(data or self._arguments))

    def _record(self, state: Any, data: Any) -> Any:
        arguments = data or self._arguments
        constrain = self._mcmc.postprocess_fn or self._kernel.postprocess_fn(*arguments)
        if self._vectorized:
            constrain = jax.vmap(constrain, axis_size=self.chains)
        return self._fields.collect(state, constrain)

    def _named(self, recorded: Any) -> Block:
        return self._fields.named(recorded)


def _fresh(kernel: Any) -> Any:
    """An uninitialised copy: ``init`` alters a kernel, and twice over breaks a vectorised one."""
    shared = (model_of(kernel), getattr(kernel, "_potential_fn", None))
    return copy.deepcopy(kernel, {id(item): item for item in shared if item is not None})
