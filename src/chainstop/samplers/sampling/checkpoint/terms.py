"""Comparing the line that is run with the one that wrote its checkpoint."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping
from typing import Any

from chainstop.errors import InputError
from chainstop.samplers.checkpoint.writer import Checkpoint
from chainstop.samplers.sampling.checkpoint.fingerprint import differences, fingerprint
from chainstop.samplers.sampling.request import Request
from chainstop.wording import listing, plain

_log = logging.getLogger("chainstop")

#: Arguments that shape the draws, and so cannot change those that are stored.
_OF_SAMPLING = ("tune", "target_accept", "max_treedepth", "nuts", "nuts_sampler", "init")
#: Arguments that shape only what is returned.
_OF_RESULT = ("discard_tuned_samples", "idata_kwargs", "return_inferencedata", "keep_warning_stat")
_OF_RULE = ("preset", "every", "burn", "burn_gr", "burn_afactor", "min_draws", "give_up")


def setup_of(request: Request) -> dict[str, Any]:
    """What identifies a run."""
    names, seed = request.keywords.get("var_names"), request.seed
    arguments = {name: _text(request.keywords.get(name)) for name in _OF_SAMPLING}
    return {
        "model": fingerprint(request.model),
        "var_names": None if names is None else sorted(map(str, names)),
        "arguments": {**arguments, "random_seed": _text(seed)},
    }


def result_terms(request: Request) -> str:
    """All that decides, given the draws, where a run stops and what it returns."""
    settings = request.settings
    return _text(
        (
            [(c.name, c.above, c.below, c.inclusive, c.consecutive) for c in settings.criteria],
            [getattr(settings, name) for name in (*_OF_RULE, "selection")],
            [request.keywords.get(name) for name in _OF_RESULT],
            request.cap,
        )
    )


def require_same_run(checkpoint: Checkpoint, setup: Mapping[str, Any], request: Request) -> None:
    """Refuse a checkpoint of another run, and say which arguments come too late to apply."""
    stored, chains = checkpoint.setup, len(checkpoint.contents.lengths)
    found = differences(stored["model"], setup["model"])
    subject = "another model, or other data" if found else "another run"
    if request.keywords.get("chains") not in (None, chains):
        found.append(f"it has {chains} chains, not {request.keywords['chains']}")
    if stored["var_names"] != setup["var_names"]:
        found.append(f"it has var_names={stored['var_names']}, not {setup['var_names']}")
    if found:
        raise other_run(checkpoint, subject, "; ".join(found))
    then = stored["arguments"]
    if changed := [f"{k}={v}" for k, v in then.items() if setup["arguments"].get(k, v) != v]:
        _log.warning(
            "chainstop: the draws in %s were sampled with %s, and the run goes on from them. To "
            "start afresh, delete it or give checkpoint= a new path.",
            plain(checkpoint.path),
            plain(listing(changed)),
        )


def other_run(checkpoint: Checkpoint, subject: str, evidence: str) -> InputError:
    return InputError(
        plain(
            f"The checkpoint {checkpoint.path} is of {subject}: {evidence}. It was left as it is. "
            "To start afresh, delete it or give checkpoint= a new path."
        )
    )


def _text(value: Any) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
