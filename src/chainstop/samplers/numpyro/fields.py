"""What is recorded of a NumPyro kernel's state at each draw, and its names, dims and coords."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax.tree_util import keystr, tree_leaves_with_path
from numpyro import handlers
from numpyro.distributions import Unit
from numpyro.infer import NUTS, init_to_sample
from numpyro.infer.hmc import HMCState

from chainstop.draws import Draws
from chainstop.draws.idata import to_idata
from chainstop.draws.names import arviz_name
from chainstop.errors import InputError, SettingError, describe, suggest
from chainstop.samplers.protocol import Block

#: The fields of a state that are always collected.
_STATS = (
    *("potential_energy", "diverging", "energy"),
    *("accept_prob", "num_steps", "adapt_state.step_size"),
)
Dims = dict[str, tuple[str, ...]]


class Fields:
    """The fields that ``MCMC.run`` would collect, and the statistics that warnings need."""

    def __init__(self, kernel: Any, extra_fields: Sequence[str]) -> None:
        if isinstance(extra_fields, str) or not all(isinstance(f, str) for f in extra_fields):
            raise SettingError(f"extra_fields must be a list of names, not {extra_fields!r}.")
        self._sample = kernel.sample_field
        removal = f"~{self._sample}."
        self._dropped = {f.removeprefix(removal) for f in extra_fields if f.startswith(removal)}
        asked = dict.fromkeys([*kernel.default_fields, *extra_fields])
        self._extra = [f for f in asked if f != self._sample and not f.startswith(removal)]
        inner = getattr(kernel, "inner_kernel", kernel)
        depth = getattr(inner, "_max_tree_depth", None) if isinstance(inner, NUTS) else None
        self._max_depth = depth[-1] if isinstance(depth, tuple) else depth
        self._names: dict[str, tuple[Any, list[str]]] = {}

    def collect(self, state: Any, constrain: Callable[[Any], Any]) -> dict[str, Any]:
        """One draw, inside compiled code."""
        sites = constrain(_field(state, self._sample))
        if self._dropped:
            if unknown := self._dropped - sites.keys():
                raise InputError(f"extra_fields: there is no site {min(unknown)!r} to leave out.")
            sites = {name: value for name, value in sites.items() if name not in self._dropped}
        fields = {self._sample: sites, **{name: _field(state, name) for name in self._extra}}
        return {"fields": fields, "stats": _statistics(state)}

    def named(self, collected: Mapping[str, Any]) -> Block:
        """Draws from `collect`, under the names that ArviZ expects."""
        fields, stats = collected["fields"], dict(collected["stats"])
        if "potential_energy" in stats:
            stats["lp"] = -stats.pop("potential_energy")
        if self._max_depth is not None and "n_steps" in stats:
            stats["tree_depth"] = np.frexp(stats["n_steps"])[1]
            stats["reached_max_treedepth"] = stats["n_steps"] >= 2**self._max_depth - 1
        for name in self._extra:
            stats |= self._flat(name, fields[name])
        return Block(self._flat(self._sample, fields[self._sample]), stats)

    def unnamed(self, draws: Draws) -> dict[str, Any]:
        """The reverse of `named`: the fields as ``MCMC`` holds them."""
        fields = {}
        for field in (self._sample, *self._extra):
            structure, names = self._names[field]
            group = draws.posterior if field == self._sample else draws.sample_stats
            fields[field] = structure.unflatten([group[name] for name in names])
        return fields

    def sites(self, state: Any) -> dict[str, Any]:
        """The sites that the kernel moves, on its own scale."""
        sites = _field(state, self._sample)
        return _leaves(sites, "" if isinstance(sites, Mapping) else "x")

    def _flat(self, field: str, tree: Any) -> dict[str, Any]:
        if field not in self._names:
            root = field if field != self._sample else "" if isinstance(tree, Mapping) else "x"
            self._names[field] = jax.tree.structure(tree), list(_leaves(tree, root))
        return dict(zip(self._names[field][1], jax.tree.leaves(tree), strict=True))


def _leaves(tree: Any, root: str) -> dict[str, Any]:
    """A pytree's arrays by dotted path."""
    return {
        ".".join(filter(None, [root, keystr(path, simple=True, separator=".")])): leaf
        for path, leaf in tree_leaves_with_path(tree)
    }


def _field(state: Any, path: str) -> Any:
    def step(held: Any, name: str) -> Any:
        return held[name] if isinstance(held, Mapping) else getattr(held, name)

    return reduce(step, path.split("."), state)


def _statistics(state: Any) -> dict[str, Any]:
    """The statistics of the state, or of the Hamiltonian blocks of a Gibbs kernel's."""

    def is_hamiltonian(node: Any) -> bool:
        return isinstance(node, HMCState)

    blocks = [node for node in jax.tree.leaves(state, is_hamiltonian) if is_hamiltonian(node)]
    if len(blocks) > 1:
        return {"diverging": reduce(lambda a, b: a | b, (block.diverging for block in blocks))}
    stats = {}
    for path in _STATS:
        try:
            stats[arviz_name(path)] = _field(blocks[0] if blocks else state, path)
        except (AttributeError, KeyError):
            continue
    return {name: value for name, value in stats.items() if hasattr(value, "dtype")}


def labelled(
    bare: Draws, model: Any, arguments: tuple[Any, Any], given: Mapping[str, Any]
) -> tuple[Draws, Any, list[str]]:
    """Label a run before it starts, so that the labels cannot fail at its end.

    Returns:
        `bare` with dims and coords, the observed sites as a Dataset or None, and any warnings.
    """
    if unknown := set(given) - {"dims", "coords"}:
        raise SettingError(f"idata_kwargs takes dims and coords, not {min(unknown)!r}.")
    try:
        (dims, observed), notes = ({}, {}) if model is None else _inspect(model, *arguments), []
    except Exception as error:
        dims, observed = {}, {}
        notes = [f"The model's plates and observed data were not recorded ({describe(error)})."]
    shapes = {name: array.shape[2:] for name, array in bare.posterior.items()}
    shapes |= {name: array.shape for name, array in observed.items()}
    dims |= _given_dims(given.get("dims") or {}, shapes)
    coords = {dim: np.asarray(labels) for dim, labels in (given.get("coords") or {}).items()}
    _check_sizes(dims, coords, shapes)
    template = replace(bare, dims=dims, coords=coords)

    variables, used = {}, {}
    for name, array in observed.items():
        named = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims[name])]
        variables[name] = (named, array)
        for dim, size in zip(named, array.shape, strict=True):
            used[dim] = template.labels_of(dim, size)
    try:
        to_idata(template)
        return template, xr.Dataset(variables, used) if variables else None, notes
    except ValueError as error:
        raise SettingError(f"The draws cannot be labelled: {error}") from error


def _inspect(
    model: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> tuple[Dims, dict[str, Any]]:
    """Each site's dims, and the observed values. Traced, so that no prior is really sampled."""
    dims: Dims = {}
    as_given: dict[str, Any] = {}

    def computed_observations() -> dict[str, Any]:
        seeded = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_sample)
        trace = handlers.trace(seeded).get_trace(*args, **kwargs)
        plates = {name: site["args"][0] for name, site in trace.items() if site["type"] == "plate"}
        computed: dict[str, Any] = {}
        for name, site in trace.items():
            if site["type"] not in ("sample", "deterministic") or isinstance(site.get("fn"), Unit):
                continue
            dims[name] = _dims(site)
            whole = all(plates.get(f.name, f.size) == f.size for f in site["cond_indep_stack"])
            if site.get("is_observed") and whole and not site["infer"].get("is_auxiliary"):
                traced = isinstance(site["value"], jax.core.Tracer)
                (computed if traced else as_given)[name] = site["value"]
        return computed

    observed = jax.jit(computed_observations)() | as_given
    return dims, {name: np.array(value) for name, value in observed.items()}


def _dims(site: Mapping[str, Any]) -> tuple[str, ...]:
    """The plate of each axis, or "" for one that has none."""
    shape = getattr(site["value"], "shape", ())
    events = site["fn"].event_dim if site["type"] == "sample" else 0
    names = [""] * len(shape)
    for plate in site["cond_indep_stack"]:
        axis = len(shape) - events + plate.dim
        if axis >= 0 and shape[axis] == plate.size and plate.name not in ("chain", "draw"):
            names[axis] = plate.name
    named = site.get("infer", {}).get("event_dims", ())
    if events and len(named) == events:
        names[-events:] = named
    return tuple(names)


def _given_dims(given: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> Dims:
    dims = {}
    for name, named in given.items():
        if name not in shapes:
            raise SettingError(f"idata_kwargs: there is no site {name!r}.{suggest(name, shapes)}")
        dims[name] = (named,) if isinstance(named, str) else tuple(dim or "" for dim in named)
        if len(dims[name]) != len(shapes[name]):
            raise SettingError(
                f"idata_kwargs: {name!r} has shape {shapes[name]}, so {list(dims[name])} cannot "
                "be its dims."
            )
    return dims


def _check_sizes(
    dims: Dims, coords: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]
) -> None:
    for name, shape in shapes.items():
        for dim, size in zip(dims.get(name, ()), shape, strict=False):
            if dim in coords and coords[dim].shape[:1] != (size,):
                raise SettingError(
                    f"idata_kwargs: {name!r} has {size} elements along {dim!r}, but there are "
                    f"{coords[dim].size} labels."
                )
