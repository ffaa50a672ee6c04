"""The names that samplers and people give to columns that are not parameters."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

#: These are matched against `folded` names, most telling first.
CHAIN = (
    *("chain", "chainid", "chainidx", "chainindex", "chainnumber", "chainno", "chains"),
    "replicateid",  # RevBayes
)
WALKER = ("walker", "walkerid", "walkeridx", "walkerindex", "walkers")
DRAW = ("iteration", "iter", "draw", "drawid", "drawidx", "iterations", "draws")
#: A parameter may be called one of these too, so the values have to agree.
MAYBE_DRAW = (
    *("step", "sample", "gen", "generation", "state", "cycle", "sampleno", "samplenumber"),
    *("index", "idx", "row", "unnamed0", ""),
)
CLOCK = ("time", "elapsed", "elapsedtime", "walltime", "cputime", "runtime", "timestamp", "seconds")
WARMUP = ("warmup", "iswarmup", "inwarmup", "tune", "tuning", "isadapt", "burnin", "isburnin")
WEIGHT = ("weight", "weights", "multiplicity", "mult", "sampleweight", "sampleweights")
LOG_WEIGHT = ("logweight", "logweights", "logwt", "lnweight", "lnweights")
#: What stands beside weights in Cobaya's and GetDist's tables.
MINUS_LOG_DENSITY = ("minuslogpost", "minusloglike", "minusloglikelihood")
LOG_LIKELIHOOD = ("logl", "loglike", "loglikelihood", "lnlike", "lnlikelihood")
#: Stan's variational, Laplace and Pathfinder methods write one of these, as it stands.
APPROXIMATION = ("log_g__", "log_q__", "lp_approx__")
#: In a long table, the columns that hold a parameter's name and its value.
VARIABLE = ("variable", "parameter", "parameters", "param", "var", "term", "key", "name", "node")
VALUE = ("value", "values", "val", "estimate")

#: Each sampler's statistics, as ``name`` or ``name:ArviZ's name``. ``-lp`` is minus ``lp``. A model
#: may use a name with ``?`` too, so it counts only beside another of the same sampler's.
_SAMPLERS = {
    "Stan": """lp__:lp accept_stat__:acceptance_rate stepsize__:step_size treedepth__:tree_depth
        n_leapfrog__:n_steps divergent__:diverging n_divergent__:diverging energy__:energy""",
    "Stan, without underscores": """accept_stat:acceptance_rate n_leapfrog:n_steps
        divergent:diverging ?stepsize:step_size ?energy""",
    "ArviZ": "diverging tree_depth acceptance_rate reached_max_treedepth ?step_size ?n_steps",
    "PyMC": """model_logp:lp mean_tree_accept:acceptance_rate step_size_bar max_energy_error
        perf_counter_diff perf_counter_start process_time_diff index_in_trajectory ?depth:tree_depth
        ?tree_size:n_steps ?energy ?energy_error ?step_size ?n_steps ?largest_eigval
        ?smallest_eigval ?divergences ?accept ?scaling""",
    "nutpie": """maxdepth_reached:reached_max_treedepth mean_tree_accept_sym ?depth:tree_depth
        ?energy ?energy_error ?step_size ?n_steps""",
    "NumPyro": """accept_prob:acceptance_rate mean_accept_prob adapt_state.step_size:step_size
        ?potential_energy:-lp ?num_steps:n_steps ?energy ?step_size""",
    "BlackJAX": """is_divergent:diverging is_turning is_accepted num_integration_steps:n_steps
        num_trajectory_expansions:tree_depth ?energy""",
    "TensorFlow Probability": """target_log_prob:lp has_divergence:diverging log_accept_ratio
        leapfrogs_taken:n_steps reach_max_depth:reached_max_treedepth ?energy ?step_size""",
    "Turing": """is_accept hamiltonian_energy:energy hamiltonian_energy_error nom_step_size
        logjoint:lp max_hamiltonian_energy_error ?numerical_error:diverging ?step_size ?n_steps""",
    "Cobaya": "minuslogpost:-lp minuslogprior ?chi2",
    "GetDist": "minusloglike:-lp",
    "dynesty": "logzerr logvol ?logl ?logz ?information ?ncall",
    "Others": "deviance accepted acceptance_fraction acceptance_ratio accept_rate",
}

_HAMILTONIAN = {"diverging", "tree_depth", "n_steps", "energy", "step_size"}
_LOG_DENSITY = re.compile(r"lp|(log|ln)(p|prob|probs|probability|post|posterior|density)")
_LOG_FACTOR = re.compile(r"(log|ln)(like|likelihood|prior)")


def folded(name: str) -> str:
    """Remove case and punctuation, so that ``.chain`` and ``Chain`` are ``chain``."""
    return re.sub(r"[\s._:#-]", "", name).lower()


def _key(name: str) -> str:
    return folded(name) + "__" * name.endswith("__")


def _entries(row: str, *, shared: bool) -> dict[str, str]:
    words = [word.lstrip("?") for word in row.split() if word.startswith("?") == shared]
    return {_key(word.partition(":")[0]): word.rpartition(":")[2] for word in words}


_OWN = [_entries(row, shared=False) for row in _SAMPLERS.values()]
_SHARED = [_entries(row, shared=True) for row in _SAMPLERS.values()]
_CERTAIN = {key: name for entries in _OWN for key, name in entries.items()}
_ANY = {key: name for entries in (*_SHARED, *_OWN) for key, name in entries.items()}


def arviz_name(name: str) -> str:
    """Return ArviZ's name for `name`, which is known to be a sampler's statistic."""
    found = _ANY.get(_key(name)) or statistic_name(name) or name
    return name if found.startswith("-") else found


def statistic_name(name: str) -> str:
    """Return ArviZ's name for what can only be a sampler's statistic, or else an empty string."""
    if name.endswith("__"):
        return _CERTAIN.get(_key(name)) or _ANY.get(folded(name), name).replace("-lp", name)
    if name.startswith(("chi2__", "minuslogprior__")):  # Cobaya's, for each term
        return name
    key = folded(name)
    # Capitals are kept apart here, since logP is the logarithm of a period.
    if key in {"logp", "lnp", "lp"} and not name.islower() and not name.isupper():
        return ""
    if _LOG_DENSITY.fullmatch(key):
        return "lp"
    found = name if _LOG_FACTOR.fullmatch(key) else _CERTAIN.get(key, "")
    return name if found.startswith("-") else found


def statistics_among(names: Iterable[str]) -> list[str]:
    """Pick the sampler's statistics from `names`, by each name and by the others beside it."""
    keys = {name: _key(name) for name in names}
    present = set(keys.values())
    # One name could be chance, and a parameter that is taken for a statistic is never judged.
    shared = {
        key
        for own, others in zip(_OWN, _SHARED, strict=True)
        if own.keys() & present and len((own.keys() | others.keys()) & present) > 2
        for key in others
    }
    return [name for name, key in keys.items() if key in shared or statistic_name(name)]


def split_statistics(columns: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split `columns` into the parameters, and the sampler's numeric statistics by ArviZ's names.

    ``lp[1]`` may be a linear predictor, so a name with an index is a statistic only if one of a
    Hamiltonian sampler's has an index too. Its elements then go along a last axis.
    """
    bases = {name: re.sub(r"\[[^][]*\]$", "", name) for name in columns}
    known = set(statistics_among(bases.values()))
    indexed = {base for name, base in bases.items() if base != name and base in known}
    if not any(base.endswith("__") or arviz_name(base) in _HAMILTONIAN for base in indexed):
        bases, known = {name: name for name in columns}, set(statistics_among(columns))
    elements: dict[str, list[Any]] = {}
    for name, base in bases.items():
        if base in known and columns[name].dtype.kind in "biuf":
            elements.setdefault(base, []).append(columns[name])
    stats: dict[str, Any] = {}
    for name, found in elements.items():
        column, renamed = found[0] if len(found) == 1 else np.stack(found, -1), arviz_name(name)
        stats[name if renamed in stats else renamed] = column
        if _ANY.get(_key(name)) == "-lp" and column.dtype.kind == "f":
            stats.setdefault("lp", -column[...])
    return {name: column for name, column in columns.items() if bases[name] not in known}, stats
