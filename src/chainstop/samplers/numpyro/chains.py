"""A NumPyro kernel's chains, advanced by one function that is compiled once.

``MCMC.run`` cannot do this: it compiles again for each new length, and in some modes at each call.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from chainstop.draws import Draws
from chainstop.draws.roles import Roles
from chainstop.errors import InputError, describe
from chainstop.samplers.numpyro.fields import Fields, NamedDraws
from chainstop.samplers.numpyro.inputs import model_of

#: The most draws per chain that one call returns.
_ROOM = 100


class Chains:
    """Initialises the chains as ``MCMC.run`` would, and steps them to the same draws.

    The chains are stepped in groups: one for each chain if sequential, or else one for all.

    Attributes:
        warmup_steps: Steps to `skip` before the first `draw`.
        room: The most that `draw` can be asked for.
        empty: A block of no draws.
        free: The sites that are sampled and continuous.
    """

    def __init__(
        self,
        mcmc: Any,
        keys: Any,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        init_params: Any,
        extra_fields: Sequence[str],
        every: int,
    ) -> None:
        self._mcmc, self._args, self._kwargs = mcmc, args, kwargs
        self.kernel = _fresh(mcmc.sampler)
        self.count, self.thinning, self.room = mcmc.num_chains, mcmc.thinning, min(every, _ROOM)
        # MCMC drops the steps that do not make up a whole thinned draw at the start.
        self._odd_steps = mcmc.num_samples % mcmc.thinning
        warmed_up = mcmc.post_warmup_state is not None
        self.warmup_steps = self._odd_steps + (0 if warmed_up else mcmc.num_warmup)
        self._fields = Fields(self.kernel, extra_fields)
        method = mcmc.chain_method if self.count > 1 else "sequential"
        self._sequential, self._vectorized = method == "sequential", method == "vectorized"
        self._across: Callable[..., Any] | None = (
            jax.pmap if method == "parallel" else method if callable(method) else None
        )
        self._as_arguments = getattr(mcmc, "_jit_model_args", False) and not self._across
        self._data = jax.device_put((args, kwargs)) if self._as_arguments else None
        self._step = jax.jit(self._loop)
        if self._across:
            self._step = self._across(self._step)
        try:
            self._states = self._start(keys, init_params)
            after, shapes, moved = jax.eval_shape(self._step, self._inputs(self._states[0], 0, 0))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"NumPyro could not start the chains ({describe(error)}). Check the model, its "
                "arguments and the initial values."
            ) from error
        self._states = [jax.tree.map(_typed_like, state, after) for state in self._states]
        blank = jax.tree.map(lambda shape: np.empty(shape.shape, shape.dtype), shapes)
        self.empty = self._fields.named(self._by_chain([blank] * len(self._states), 0))
        self._sizes = {name: math.prod(array.shape[2:]) for name, array in self.empty[0].items()}
        self._continuous = self._fields.sites(after, discrete=False)
        self.free = frozenset(self._continuous.keys() & self._sizes.keys())
        self._moved = {n: np.zeros(k, bool) for n, k in self._sizes.items() if k and n in moved}

    def roles(self) -> Roles:
        """The sites' roles, once the first draw is made."""
        # Other kernels move all their coordinates or none, or set a Gibbs site as they please.
        walked = self.free if self.kernel.is_ensemble_kernel else ()
        each = {n for n in walked if self._continuous[n].size == self.count * self._sizes[n]}
        left = {name: tuple(np.flatnonzero(moved).tolist()) for name, moved in self._moved.items()}
        return Roles(frozenset(each), left, modelled=True)

    def skip(self, steps: int) -> None:
        """Take `steps` steps, and keep none."""
        self._states = jax.block_until_ready(self._advance(steps, steps)[0])

    def draw(self, count: int) -> NamedDraws:
        """The next `count` draws of every chain."""
        states, collected = self._advance(count * self.thinning, 0)
        block = self._fields.named(self._by_chain(jax.device_get(collected), count))
        self._states = states
        return block

    def hand_back(self, draws: Draws, burn: int, length: int) -> None:
        """Leave the user's ``MCMC`` as a run of this length would have, for ``get_samples``."""
        if length <= burn:
            return
        mcmc, state = self._mcmc, self._states[0]
        if self._sequential and self.count > 1:
            state = jax.tree.map(lambda *leaves: jnp.stack(leaves), *self._states)
        kept = self._fields.unnamed(draws.take(draws=slice(burn, length)))
        # MCMC has no public way to be given its results.
        mcmc._states, mcmc._states_flat = jax.tree.map(jnp.array, kept), None
        mcmc._last_state, mcmc._args, mcmc._kwargs = state, self._args, self._kwargs
        mcmc.num_samples = (length - burn) * self.thinning + self._odd_steps
        if hasattr(mcmc, "_set_collection_params"):
            mcmc._set_collection_params()

    def _start(self, keys: Any, init_params: Any) -> list[Any]:
        def start(inputs: tuple[Any, Any]) -> Any:
            key, params = inputs
            return self.kernel.init(
                key, self._mcmc.num_warmup, params, model_args=self._args, model_kwargs=self._kwargs
            )

        def groups(tree: Any) -> list[Any]:
            if not self._sequential or self.count == 1:
                return [tree]
            return [jax.tree.map(lambda x, at=at: x[at], tree) for at in range(self.count)]

        params = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), init_params)
        if self.count > 1 and any(x.shape[:1] != (self.count,) for x in jax.tree.leaves(params)):
            raise InputError(f"init_params needs a first axis for the {self.count} chains.")
        starts = groups((keys, params))
        mapped = self._across(start) if self._across else start
        warm = self._mcmc.post_warmup_state
        if warm is None:
            return [mapped(inputs) for inputs in starts]
        mapped(starts[0])  # a kernel builds its step function here
        return groups(warm._replace(rng_key=keys[0] if self.kernel.is_ensemble_kernel else keys))

    def _inputs(self, state: Any, steps: int, skipped: int) -> tuple[Any, ...]:
        counts = np.array([steps, skipped], np.int32)
        return state, np.tile(counts, (self.count, 1)) if self._across else counts, self._data

    def _advance(self, steps: int, skipped: int) -> tuple[list[Any], list[Any]]:
        results = [self._step(self._inputs(state, steps, skipped)) for state in self._states]
        states, collected, moves = map(list, zip(*results, strict=True))
        for name, moved in self._moved.items():
            moved[:] |= np.reshape([each[name] for each in moves], (-1, moved.size)).any(axis=0)
        return states, collected

    def _loop(self, inputs: tuple[Any, ...]) -> tuple[Any, Any, Any]:
        """Take some steps. Their number is a value, not a shape, so any number is one program.

        Returns the state, the draws, and which discrete elements had moved by the first draw.
        """
        first, (steps, skipped), data = inputs
        args, kwargs = data if self._as_arguments else (self._args, self._kwargs)
        constrain = self._mcmc.postprocess_fn or self.kernel.postprocess_fn(args, kwargs)
        if self._vectorized:
            constrain = jax.vmap(constrain, axis_size=self.count)

        def collect(state: Any) -> Any:
            return self._fields.collect(state, constrain)

        def body(step: Any, carried: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            state, rows = self.kernel.sample(carried[0], args, kwargs), carried[1]
            row, within = jnp.divmod(step - skipped, self.thinning)

            def record(rows: Any) -> Any:
                return jax.tree.map(lambda old, new: old.at[row].set(new), rows, collect(state))

            wanted = (row >= 0) & (within == self.thinning - 1)
            now = self._fields.sites(state, discrete=True)
            moved = {n: carried[2][n] | (row <= 0) & (now[n] != start[n]) for n in start}
            return state, jax.lax.cond(wanted, record, lambda rows: rows, rows), moved

        start = self._fields.sites(first, discrete=True)
        unmoved = {name: jnp.zeros(site.shape, bool) for name, site in start.items()}
        blank = jax.tree.map(
            lambda one: jnp.zeros((self.room, *one.shape), one.dtype),
            jax.eval_shape(collect, first),
        )
        return jax.lax.fori_loop(0, steps, body, (first, blank, unmoved))

    def _by_chain(self, groups: Sequence[Any], count: int) -> Mapping[str, Any]:
        """The first `count` rows of each group's arrays, as ``(chain, draw, ...)``."""

        def join(*arrays: Any) -> Any:
            if self._sequential:
                return np.stack([array[:count] for array in arrays])
            if not self._vectorized:
                return arrays[0][:, :count]
            rows = arrays[0][:count]
            if rows.shape[1:2] != (self.count,):  # one value for a whole ensemble
                return np.broadcast_to(rows, (self.count, *rows.shape))
            return rows.swapaxes(0, 1)

        return jax.tree.map(join, *groups)


def _fresh(kernel: Any) -> Any:
    """An uninitialised copy: ``init`` alters a kernel, and twice over breaks a vectorised one."""
    shared = (model_of(kernel), getattr(kernel, "_potential_fn", None))
    return copy.deepcopy(kernel, {id(item): item for item in shared if item is not None})


def _typed_like(leaf: Any, after: Any) -> Any:
    """`leaf` in the type that a step gives it, or the second call would be compiled anew."""
    if not isinstance(leaf, jax.Array):
        leaf = jnp.asarray(leaf)
    weak = jax.typeof(leaf).weak_type and not after.weak_type
    return jnp.array(leaf, after.dtype) if weak else leaf
