"""The names that samplers and people give to columns that are not parameters."""

from __future__ import annotations

import re

from chainstop.readers.columns import STAN_STATS

#: These are matched against `folded` names, most telling first.
CHAIN = ("chain", "chainid", "chainidx", "chainindex", "chainnumber", "chainno", "chains")
WALKER = ("walker", "walkerid", "walkeridx", "walkerindex", "walkers")
DRAW = ("iteration", "iter", "draw", "drawid", "drawidx", "iterations", "draws")
#: A parameter may be called one of these too, so the values have to agree.
MAYBE_DRAW = ("step", "sample", "index", "idx", "row", "unnamed0", "")
WARMUP = ("warmup", "iswarmup", "tune", "tuning")

_LOG_DENSITY = re.compile(r"lp|(log|ln)(p|prob|probs|probability|post|posterior|density)")
_OTHERS = re.compile(
    r"(log|ln)(like|likelihood|prior)|deviance|accepted|acceptancerate|acceptancefraction|"
    r"acceptstat|nleapfrog"
)
_RENAMED = {"diverging": "diverging", "divergent": "diverging", "treedepth": "tree_depth"}


def folded(name: str) -> str:
    """`name` without case or punctuation, so that ``.chain`` and ``Chain`` are ``chain``."""
    return re.sub(r"[\s._:#-]", "", name).lower()


def statistic_name(name: str) -> str:
    """What a sampler's statistic is called in ``sample_stats``; empty for anything else."""
    if name.endswith("__"):
        return STAN_STATS.get(name, name)
    # Capitals are kept apart here, since logP is the logarithm of a period.
    if folded(name) in {"logp", "lnp", "lp"} and not name.islower() and not name.isupper():
        return ""
    if _LOG_DENSITY.fullmatch(folded(name)):
        return "lp"
    return name if _OTHERS.fullmatch(folded(name)) else _RENAMED.get(folded(name), "")
