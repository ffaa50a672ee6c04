"""The `Sampler` for NumPyro and BlackJAX, which gives the draws and groups of ``pm.sample``."""

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

import jax
import numpy as np
from pymc.backends import arviz
from pymc.sampling import jax as pymc_jax  # which also gives JAX a CPU device for each chain
from pymc.util import get_default_varnames

from chainstop.draws import Draws
from chainstop.errors import InputError, require
from chainstop.samplers.ending import TOO_FEW_DRAWS
from chainstop.samplers.numpyro.chains import CompiledChains
from chainstop.samplers.protocol import Arrays, Block, concatenate, require_names
from chainstop.samplers.pymc.data import find_data
from chainstop.samplers.pymc.defaults import is_pymc_5
from chainstop.samplers.pymc.traces import as_modelled, labelled_template
from chainstop.samplers.sampling.groups import made_by
from chainstop.samplers.sampling.on_jax.kernels import BlackjaxNuts, NumpyroNuts
from chainstop.samplers.sampling.on_jax.options import chain_method, resuming_metric, split_options
from chainstop.samplers.sampling.plan import Plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.warmup import MOST_SETTLING, PYMC_LEAST, PYMC_MOST, USUAL_TUNE


class PymcOnJax(CompiledChains):
    """A `Sampler` of a PyMC model. A warm-up is made longer by running its schedule again."""

    #: The class of its kernel, which a subclass names.
    _kernel_class: type[NumpyroNuts | BlackjaxNuts]

    def __init__(self, request: Request, previous: PreviousRun, plan: Plan) -> None:
        library = require(plan.sampler, plan.sampler)
        require_names(pymc_jax, "_get_batched_jittered_initial_points _get_log_likelihood")
        ours, options = split_options(plan, previous, self._kernel_class.option_names())
        super().__init__(plan.chains, chain_method(ours["chain_method"], plan.chains))
        self._request = request
        self._name = plan.sampler
        self.cap = plan.cap
        self.attrs: Mapping[str, str] = {
            "inference_library": plan.sampler,
            "inference_library_version": library.__version__,
        }
        both_scales = ours["keep_untransformed"] or request.idata_kwargs.get("include_transformed")
        self._choose_variables(plan, both_scales=bool(both_scales))

        energy = pymc_jax.get_jaxified_logp(request.model, negative_logp=False)
        metric = None
        if plan.points:
            metric = resuming_metric(request, previous, options)
        #: The length of one run through the schedule of warm-up.
        self._round = _first_tune(plan)
        self.tune = self._round
        self._kernel = self._kernel_class(
            energy, self.tune, ours["target_accept"], metric, **options
        )
        first = self._start(plan, jax.jit(energy), jitter=ours["jitter"])
        template = labelled_template(first, request.model, request.idata_kwargs)
        template = replace(template, library=plan.sampler)
        self.template = as_modelled(template, request.model, self._judged, first.unconstrained)

        self._keeps_state = request.checkpoint is not None and not plan.points
        #: The warm-up, for as long as it may be returned.
        self._warmup: list[Block] = []
        #: The value variables after warm-up, if the result needs them.
        self._positions: list[Block] = []
        self._needs_positions = both_scales or request.idata_kwargs.get("log_likelihood")
        if previous.state:
            self._restore(previous)
        self._began = time.monotonic() - previous.seconds
        # Compile now, so that max_time leaves some time to sample however long that takes.
        jax.block_until_ready(self._compiled(self._inputs(self._states[0], 0, 1)))

    def advance(self, limit: int, halting: Callable[[], bool]) -> Block | None:
        block = super().advance(limit, halting)
        if not block:
            return None
        self._states = jax.device_get(self._states)
        self._keep(block, tuning=self.length <= self.tune)
        if not self._keeps_state:
            return block
        state = {"variables": self._values, "leaves": jax.tree.leaves(self._state)}
        return replace(block, state=state)

    def tune_longer(self) -> bool:
        if self.tune + self._round > PYMC_MOST:
            return False
        rewound = jax.vmap(self._kernel.rewound)(self._state)
        self._set_state(jax.tree.leaves(rewound))
        self.tune += self._round
        return True

    def idata(self, draws: Draws) -> Any:
        model = self._request.model
        options = self._request.idata_kwargs
        options.pop("include_transformed", None)
        values = dict(draws.posterior)
        if self._positions:
            values |= concatenate(self._positions).take(slice(draws.length)).posterior
        groups = {}
        if draws.length:
            groups["posterior"] = self._returned_of(values)
            groups["sample_stats"] = dict(draws.sample_stats)
        if self._warmup:
            warmup = concatenate(self._warmup)
            groups["warmup_posterior"] = self._returned_of(warmup.values)
            groups["warmup_sample_stats"] = warmup.sample_stats
            options["save_warmup"] = True
        if options.pop("log_likelihood", False) and draws.length:
            terms = pymc_jax._get_log_likelihood(model, [values[name] for name in self._values])
            groups["log_likelihood"] = jax.device_get(terms)
        groups |= find_data(model)
        coords, dims = arviz.coords_and_dims_for_inferencedata(model)
        options["coords"] = coords | dict(options.get("coords") or {})
        options["dims"] = dims | dict(options.get("dims") or {})
        attrs = made_by(self._name)
        attrs["sampling_time"] = time.monotonic() - self._began
        attrs["tuning_steps"] = min(self.tune, self.length)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", TOO_FEW_DRAWS)
            return _from_dict(groups, attrs, options)

    def _returned_of(self, values: Arrays) -> Arrays:
        return {name: values[name] for name in self._returned}

    def _choose_variables(self, plan: Plan, *, both_scales: bool) -> None:
        """Choose which variables are judged, and which are returned."""
        model = self._request.model
        wanted = model.unobserved_value_vars
        if plan.var_names:
            wanted = [variable for variable in wanted if variable.name in plan.var_names]
        judged = get_default_varnames(wanted, include_transformed=False) or wanted
        returned = wanted if both_scales else judged
        self._values = [value.name for value in model.value_vars]
        self._judged = [variable.name for variable in judged]
        self._returned = [variable.name for variable in returned]
        self._constrain = pymc_jax.get_jaxified_graph(model.value_vars, judged)

    def _start(self, plan: Plan, energy: Any, *, jitter: bool) -> Block:
        """Start the chains as ``pm.sample`` would. Returns their start as a block of one draw."""
        seed = plan.external_seed()
        if plan.points:
            starts = [np.stack([point[name] for point in plan.points]) for name in self._values]
        else:
            starts = pymc_jax._get_batched_jittered_initial_points(
                self._request.model, plan.chains, self._request["initvals"], seed, energy, jitter
            )
            if plan.chains == 1:
                starts = [np.asarray(x)[None] for x in starts]
        keys = self._kernel.keys(jax.random.PRNGKey(seed), plan.chains)
        # Like pm.sample, this compiles the start only if it is parallel, and so rounds alike.
        init = self._mapped(self._each(self._kernel.init))
        # States stay in NumPy's arrays: a change of weak type or device would compile anew.
        states = [jax.tree.map(np.asarray, init(*group)) for group in self._grouped((keys, starts))]
        empty = self._prepare(states)
        points = {name: x[:, None] for name, x in zip(self._values, starts, strict=True)}
        return replace(empty, unconstrained=points)

    def _keep(self, block: Block, *, tuning: bool) -> None:
        """Keep what the result will need of a `block`, beyond the draws that are judged."""
        if tuning:
            self._warmup.append(block)
            return
        if self._request["discard_tuned_samples"]:
            self._warmup.clear()
        if self._needs_positions:
            values = block.values
            self._positions.append(Block({name: values[name] for name in self._values}, {}))

    def _restore(self, previous: PreviousRun) -> None:
        """Put the chains in a checkpoint's state, and keep what is needed of its draws."""
        assert previous.rows
        leaves = previous.state["leaves"]
        now = jax.tree.leaves(self._state)
        same_shapes = list(map(np.shape, leaves)) == list(map(np.shape, now))
        if list(previous.state["variables"]) != self._values or not same_shapes:
            raise InputError(
                f"The checkpoint {previous.checkpoint} was written with another mass matrix, "
                "or with the variables in another order. Run the line that wrote it, or give "
                "checkpoint= a new path."
            )
        self._set_state(leaves)
        self.length = previous.rows.length
        self.tune = previous.tune
        warmup = previous.rows.take(slice(self.tune))
        if warmup.length:
            self._keep(warmup, tuning=True)
        kept = previous.rows.take(slice(self.tune, None))
        if kept.length:
            self._keep(kept, tuning=False)

    @property
    def _state(self) -> Any:
        """The kernel's state in NumPy's arrays, whose first axis is the chain."""
        return self._stacked(self._states)

    def _set_state(self, leaves: list[Any]) -> None:
        now, structure = jax.tree.flatten(self._state)
        typed = [np.asarray(new, old.dtype) for new, old in zip(leaves, now, strict=True)]
        self._states = self._grouped(structure.unflatten(typed))

    def _each(self, function: Callable[..., Any]) -> Any:
        """A `function` of one chain, applied to each if the chains are vectorized."""
        if self._vectorized:
            return jax.vmap(function)
        return function

    def _step(self, state: Any, data: Any) -> Any:  # noqa: ARG002
        return self._each(self._kernel.step)(state)

    def _record(self, state: Any, data: Any) -> Any:  # noqa: ARG002
        position, stats = self._each(self._kernel.read)(state)
        values = dict(zip(self._values, position, strict=True))
        hidden = {name: x for name, x in values.items() if name not in self._judged}
        return self._each(self._constrain)(*position), stats, hidden

    def _named(self, recorded: Any) -> Block:
        judged, stats, hidden = recorded
        return Block(dict(zip(self._judged, judged, strict=True)), stats, hidden)


class PymcOnNumpyro(PymcOnJax):
    _kernel_class = NumpyroNuts


class PymcOnBlackjax(PymcOnJax):
    _kernel_class = BlackjaxNuts


def _first_tune(plan: Plan) -> int:
    """The draws of warm-up that are planned at the start."""
    if plan.points:
        return MOST_SETTLING
    if plan.tune == "auto":
        return PYMC_LEAST
    if plan.tune is None:
        return USUAL_TUNE
    return int(plan.tune)


def _from_dict(groups: dict[str, Any], attrs: dict[str, Any], options: dict[str, Any]) -> Any:
    """Have ArviZ make the result, with `attrs` where this PyMC would put them."""
    from_dict = import_module("arviz").from_dict
    if is_pymc_5():
        places = dict.fromkeys(("attrs", "posterior_attrs", "posterior_warmup_attrs"), attrs)
        return from_dict(**groups, **(places | options))
    by_group = {name: attrs for name in ("posterior", "warmup_posterior") if name in groups}
    by_group |= options.pop("attrs", {})
    return from_dict(groups, sample_dims=["chain", "draw"], attrs=by_group, **options)
