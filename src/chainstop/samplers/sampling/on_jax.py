"""The adapter for NumPyro and BlackJAX, which gives the draws and groups of ``pm.sample``."""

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
from chainstop.errors import InputError, SettingError, log, require, suggest, warn
from chainstop.samplers.ending import TOO_FEW_DRAWS
from chainstop.samplers.numpyro.chains import CompiledChains
from chainstop.samplers.protocol import Block, at_draws, concatenate, require_names
from chainstop.samplers.pymc.data import find_data
from chainstop.samplers.pymc.defaults import is_pymc_5
from chainstop.samplers.pymc.traces import as_modelled, labelled_template
from chainstop.samplers.sampling.evaluator import flattened, spread
from chainstop.samplers.sampling.groups import made_by
from chainstop.samplers.sampling.jax_kernels import BlackjaxNuts, NumpyroNuts
from chainstop.samplers.sampling.mass_matrix import LEAST_DRAWS, MOST_DRAWS, Scatter
from chainstop.samplers.sampling.plan import Plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import DEPTH_OPTION, Request
from chainstop.samplers.warmup import MOST_SETTLING, PYMC_LEAST, PYMC_MOST

#: The options that PyMC takes for itself, with its defaults. Each block leaves the device as it
#: is made, so those for postprocessing have no effect.
_OF_PYMC: dict[str, Any] = {
    "target_accept": 0.8,
    "jitter": True,
    "keep_untransformed": False,
    "chain_method": "parallel",
    **dict.fromkeys(f"postprocessing_{name}" for name in ("backend", "vectorize", "chunks")),
}


class PymcOnJax(CompiledChains):
    """A `Sampler` of a PyMC model. A warm-up is made longer by running its schedule again."""

    def __init__(self, request: Request, previous: PreviousRun, plan: Plan) -> None:
        library, model = require(plan.sampler, plan.sampler), request.model
        require_names(pymc_jax, "_get_batched_jittered_initial_points _get_log_likelihood")
        kind = NumpyroNuts if plan.sampler == "numpyro" else BlackjaxNuts
        ours, options = _options(plan, kind, previous.acceptance() if plan.points else None)
        method = _chain_method(ours["chain_method"], plan.chains)
        super().__init__(plan.chains, method)
        self._request, self.cap, self._name = request, plan.cap, plan.sampler
        self.attrs: Mapping[str, str] = {
            "inference_library": plan.sampler,
            "inference_library_version": library.__version__,
        }
        self._values = [value.name for value in model.value_vars]
        wanted = [v for v in model.unobserved_value_vars if v.name in (plan.var_names or [v.name])]
        judged = get_default_varnames(wanted, include_transformed=False) or wanted
        self._judged = [each.name for each in judged]
        everything = ours["keep_untransformed"] or request.idata_kwargs.get("include_transformed")
        self._returned = [each.name for each in (wanted if everything else judged)]
        self._constrain = pymc_jax.get_jaxified_graph(model.value_vars, judged)

        energy, metric = pymc_jax.get_jaxified_logp(model, negative_logp=False), None
        tune = PYMC_LEAST if plan.tune == "auto" else 1000 if plan.tune is None else int(plan.tune)
        if plan.points:
            tune = MOST_SETTLING
            dense = options.get("dense_mass") or not options.get("is_mass_matrix_diagonal", True)
            if options.get("adapt_mass_matrix", True):
                metric = _metric(request, previous, bool(dense))
            if depth := previous.deepest_tree():
                options.setdefault(DEPTH_OPTION[plan.sampler], depth)
        self._kernel = kind(energy, tune, ours["target_accept"], metric, **options)
        self.tune = self._round = tune
        first = self._start(plan, jax.jit(energy), jitter=ours["jitter"])
        template = labelled_template(first, model, request.idata_kwargs)
        template = replace(template, library=plan.sampler)
        self.template = as_modelled(template, model, self._judged, first.unconstrained)
        self._keeps_state = request.checkpoint is not None and not plan.points
        #: The warm-up, while it may be returned, and then the later value variables, if needed.
        self._warmup: list[Block] = []
        self._positions: list[Block] = []
        self._needs_positions = everything or request.idata_kwargs.get("log_likelihood")
        if previous.state:
            self._restore(previous)
        self._began = time.monotonic() - previous.seconds
        # Compile now, so that max_time leaves some time to sample however long that takes.
        jax.block_until_ready(self._compiled(self._inputs(self._states[0], 0, 1)))

    def advance(self, limit: int, halting: Callable[[], bool]) -> Block | None:
        if not (block := super().advance(limit, halting)):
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
        self._set_state(jax.tree.leaves(jax.vmap(self._kernel.rewound)(self._state)))
        self.tune += self._round
        return True

    def idata(self, draws: Draws) -> Any:
        model, options = self._request.model, self._request.idata_kwargs
        options.pop("include_transformed", None)
        values, blocks = dict(draws.posterior), {}
        if self._positions:
            values |= concatenate(self._positions).take(slice(draws.length)).posterior
        if draws.length:
            blocks[""] = Block(values, dict(draws.sample_stats))
        if self._warmup:
            blocks["warmup_"], options["save_warmup"] = concatenate(self._warmup), True
        groups = {}
        for prefix, block in blocks.items():
            held = block.posterior | block.unconstrained
            groups[f"{prefix}posterior"] = {name: held[name] for name in self._returned}
            groups[f"{prefix}sample_stats"] = block.sample_stats
        if options.pop("log_likelihood", False) and draws.length:
            terms = pymc_jax._get_log_likelihood(model, [values[name] for name in self._values])
            groups["log_likelihood"] = jax.device_get(terms)
        groups |= find_data(model)
        options["coords"], options["dims"] = self._labels()
        seconds, tuned = time.monotonic() - self._began, min(self.tune, self.length)
        attrs = made_by(self._name) | {"sampling_time": seconds, "tuning_steps": tuned}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", TOO_FEW_DRAWS)
            from_dict = import_module("arviz").from_dict
            if is_pymc_5():
                each = {f"posterior{phase}_attrs": attrs for phase in ("", "_warmup")}
                return from_dict(**groups, **{"attrs": attrs, **each, **options})
            each = {f"{prefix}posterior": attrs for prefix in blocks} | options.pop("attrs", {})
            return from_dict(groups, sample_dims=["chain", "draw"], attrs=each, **options)

    def _start(self, plan: Plan, energy: Any, *, jitter: bool) -> Block:
        """Start the chains as ``pm.sample`` would. Returns their start as a block of one draw."""
        seed = plan.external_seed()
        if plan.points:
            starts = [np.stack([point[name] for point in plan.points]) for name in self._values]
        else:
            starts = pymc_jax._get_batched_jittered_initial_points(
                self._request.model, plan.chains, self._request["initvals"], seed, energy, jitter
            )
            starts = starts if plan.chains > 1 else [np.asarray(x)[None] for x in starts]
        keys = self._kernel.keys(jax.random.PRNGKey(seed), plan.chains)
        # Like pm.sample, this compiles the start only if it is parallel, and so rounds alike.
        init = self._mapped(self._each(self._kernel.init))
        # States stay in NumPy's arrays: a change of weak type or device would compile anew.
        states = [jax.tree.map(np.asarray, init(*group)) for group in self._grouped((keys, starts))]
        empty = self._prepare(states)
        points = {name: x[:, None] for name, x in zip(self._values, starts, strict=True)}
        return replace(empty, unconstrained=points)

    def _labels(self) -> tuple[dict[str, Any], dict[str, Any]]:
        coords, dims = arviz.coords_and_dims_for_inferencedata(self._request.model)
        given = self._request.idata_kwargs
        return coords | dict(given.get("coords") or {}), dims | dict(given.get("dims") or {})

    def _keep(self, block: Block, *, tuning: bool) -> None:
        if tuning:
            self._warmup.append(block)
            return
        if self._request["discard_tuned_samples"]:
            self._warmup.clear()
        if self._needs_positions:
            values = block.posterior | block.unconstrained
            self._positions.append(Block({name: values[name] for name in self._values}, {}))

    def _restore(self, previous: PreviousRun) -> None:
        assert previous.rows
        leaves, now = previous.state["leaves"], jax.tree.leaves(self._state)
        same_shapes = list(map(np.shape, leaves)) == list(map(np.shape, now))
        if list(previous.state["variables"]) != self._values or not same_shapes:
            raise InputError(
                f"The checkpoint {previous.checkpoint} was written with another mass matrix, "
                "or with the variables in another order. Run the line that wrote it, or give "
                "checkpoint= a new path."
            )
        self._set_state(leaves)
        self.length, self.tune = previous.rows.length, previous.tune
        for span, tuning in ((slice(self.tune), True), (slice(self.tune, None), False)):
            if (block := previous.rows.take(span)).length:
                self._keep(block, tuning=tuning)

    @property
    def _state(self) -> Any:
        """The kernel's state in NumPy's arrays, whose first axis is the chain."""
        return self._stacked(self._states)

    def _set_state(self, leaves: list[Any]) -> None:
        now, structure = jax.tree.flatten(self._state)
        typed = [np.asarray(new, old.dtype) for new, old in zip(leaves, now, strict=True)]
        self._states = self._grouped(structure.unflatten(typed))

    def _each(self, function: Callable[..., Any]) -> Any:
        return jax.vmap(function) if self._vectorized else function

    def _step(self, state: Any, data: Any) -> Any:  # noqa: ARG002
        return self._each(self._kernel.step)(state)

    def _record(self, state: Any, data: Any) -> Any:  # noqa: ARG002
        position, stats = self._each(self._kernel.read)(state)
        hidden = {
            n: x for n, x in zip(self._values, position, strict=True) if n not in self._judged
        }
        return self._each(self._constrain)(*position), stats, hidden

    def _named(self, recorded: Any) -> Block:
        return Block(dict(zip(self._judged, recorded[0], strict=True)), *recorded[1:])


def _options(plan: Plan, kind: Any, acceptance: float | None) -> tuple[dict[str, Any], ...]:
    """The options that PyMC would take for itself, and those for the kernel."""
    options = plan.nuts
    if options.get("algorithm") == "nuts":  # the only one for which PyMC can record statistics
        del options["algorithm"]
    defaults = _OF_PYMC | ({"target_accept": acceptance} if acceptance else {})
    ours = {name: options.pop(name, default) for name, default in defaults.items()}
    for name in sorted(options.keys() - (known := kind.option_names())):
        message = f"{plan.sampler} has no option {name!r}.{suggest(name, [*known, *ours])}"
        if not is_pymc_5():  # whose pm.sample ignores all of nuts={...}
            raise SettingError(message)
        warn(f"{message} It is ignored.")
        del options[name]
    return ours, options


def _chain_method(method: Any, chains: int) -> Any:
    if method not in ("parallel", "vectorized", "sequential") and not callable(method):
        raise SettingError(
            f'chain_method must be "parallel", "vectorized" or "sequential", not {method!r}.'
        )
    if method != "parallel" or jax.local_device_count() >= chains:
        return method
    log(f"JAX has too few devices for {chains} chains, so they take turns.")
    return "sequential"


def _metric(request: Request, previous: PreviousRun, dense: bool) -> Any:
    """An inverse mass matrix from the previous draws, or None if they show too little."""
    some = at_draws(previous.values, spread(previous.length, MOST_DRAWS))
    names = [value.name for value in request.model.value_vars]
    x = flattened(request.evaluator.unconstrained(some), names)
    x = x[:, np.isfinite(x).all(axis=(0, 2))]  # a draw may have been rounded onto a bound
    if x.shape[0] * x.shape[1] < LEAST_DRAWS:
        return None
    scatter = Scatter.of(x)
    if not scatter.moved.all():
        return None
    if not dense:
        return jax.numpy.asarray(scatter.variance)
    shrink = scatter.shrinkage
    # Scaling `scatter.covariance` instead would round otherwise, and change a seed's draws.
    covariance = (1 - shrink) * scatter.offsets.T @ scatter.offsets / scatter.count
    return jax.numpy.asarray(covariance + shrink * np.diag(scatter.variance))
