"""Setting a sampler going from an earlier run's last draws: nutpie if it made them, or PyMC's."""

from __future__ import annotations

import json
import logging
import zlib
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from chainstop.samplers.sampling.choice import choose
from chainstop.samplers.sampling.on_nutpie import sample_on_nutpie
from chainstop.samplers.sampling.on_pymc import sample_on_pymc
from chainstop.samplers.sampling.rebinding import rebound
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.sampling.resume.earlier import Earlier
from chainstop.samplers.sampling.resume.evaluating import Evaluator
from chainstop.samplers.sampling.resume.starts import CannotPlaceError, Starts
from chainstop.samplers.sampling.resume.tuning import (
    MOST_SETTLING,
    Tuner,
    step_options,
)
from chainstop.wording import count, plain

_log = logging.getLogger("chainstop")

#: The arguments of ``pm.sample`` that still apply. The rest say how a run starts, are for step
#: methods, or are about what is returned, where the earlier run sets the pattern.
_PASSED_ON = {
    *("cores", "blas_cores", "mp_ctx", "callback", "backend", "compile_kwargs"),
    *("progressbar", "progressbar_theme", "quiet"),
}
_NUTS_OPTIONS = {"nuts", "nuts_sampler_kwargs", "target_accept"}
#: Draws that a sampler adds if it cannot be stopped, and is given no cap.
_BATCH = 1000


def go_on(request: Request, earlier: Earlier, evaluator: Evaluator, names: list[str]) -> Any:
    """Sample the variables `names` up to the cap. Returns what the sampler does: the new draws."""
    given, model, draws = request.keywords, request.model, earlier.draws
    starts = Starts.of(draws, evaluator)
    keywords = {name: value for name, value in given.items() if name in _PASSED_ON}
    # PyMC's own checks would see only the new draws.
    keywords |= {"chains": draws.chains, "compute_convergence_checks": False}
    if len(names) < len(model.unobserved_RVs):
        keywords["var_names"] = names
    more = replace(
        request, draws=request.cap - draws.length, seed=_seed(request.seed, draws.length, starts)
    )
    if _stays_on_nutpie(request, earlier):
        own = {name: given[name] for name in _NUTS_OPTIONS & given.keys()} | {"tune": MOST_SETTLING}

        def restart(compiled: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
            options = options | _inherited(given, earlier)
            return starts.placed(compiled, options), options

        with suppress(CannotPlaceError):
            return sample_on_nutpie(replace(more, keywords=keywords | own, restart=restart)).idata
    if earlier.library in {"nutpie", "numpyro", "blackjax"}:
        _log.info("chainstop: this %s run goes on with PyMC's own step methods.", earlier.library)
    tuner = Tuner(earlier, evaluator, request)
    steps = tuner.steps(starts.points[0])
    own = {"step": steps, "tune": tuner.settling, "initvals": starts.initvals}
    more = replace(more, keywords=keywords | own | {"nuts_sampler": "pymc"})
    stand_ins = {"make_initial_point_fns_per_chain": starts.initial_point_functions}
    if obstacle := choose(more).obstacle:
        more = more if request.draws else replace(more, draws=min(more.cap, _BATCH))
        return _unstoppable(more, obstacle, stand_ins)
    return sample_on_pymc(more, **stand_ins).idata


def _unstoppable(request: Request, obstacle: str, stand_ins: dict[str, Any]) -> Any:
    from pymc.sampling import mcmc

    note = (
        f"This run cannot be stopped early ({obstacle}), so it takes {count(request.cap, 'draw')}"
    )
    _log.warning("chainstop: %s more and is checked afterwards.", plain(note))
    return rebound(mcmc.sample, **stand_ins)(**request.arguments())


def _seed(given: Any, length: int, starts: Starts) -> int:
    """One that follows from the user's, but gives other numbers at each point of each run."""
    from pymc.util import get_random_generator

    entropy = [
        get_random_generator(given).integers(2**62),
        length,
        zlib.crc32(starts.positions.data),
    ]
    return int(np.random.default_rng(entropy).integers(2**62))


def _stays_on_nutpie(request: Request, earlier: Earlier) -> bool:
    given = request.keywords
    if (asked := given.get("nuts_sampler")) is not None:
        return bool(asked == "nutpie")
    return (
        earlier.on_nutpie
        and given.get("step") is None
        and given.get("callback") is None
        and find_spec("nutpie") is not None
        and _pymc_takes_nutpie()
    )


def _pymc_takes_nutpie() -> bool:
    from pymc.sampling import mcmc

    return bool(getattr(mcmc, "_nutpie_meets_min_version", lambda: True)())


def _inherited(given: Any, earlier: Earlier) -> dict[str, Any]:
    """The run's own options for nutpie, as recorded or as they show, but for those `given`."""
    options: dict[str, Any] = {
        "target_accept": earlier.acceptance(),
        "maxdepth": earlier.deepest_tree(),
        "step_size_jitter": 0.0,  # so that step_size shows that nothing adapts
    }
    with suppress(KeyError, TypeError, ValueError):
        stored = json.loads(earlier.groups["sample_stats"].attrs["inference_library_settings"])
        settings = stored["settings"]
        if stored["adaptation"] == "low_rank":
            options["adaptation"] = "low_rank"
        options["maxdepth"] = settings["maxdepth"]
        options["target_accept"] = settings["adapt_options"]["step_size_settings"]["target_accept"]
    asked = {name.replace("_tree", "") for name in step_options(given).get("nuts", {})}
    return {name: x for name, x in options.items() if x is not None and name not in asked}
