"""The `Sampler` for nutpie, which gives it the arguments that ``pm.sample`` would."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from chainstop.draws import Draws
from chainstop.errors import SettingError, require, warn
from chainstop.samplers.nutpie.internals import starting_at
from chainstop.samplers.nutpie.result import describe_run
from chainstop.samplers.nutpie.sampler import NutpieSampler
from chainstop.samplers.protocol import Block, CannotSteerError, concatenate
from chainstop.samplers.pymc.data import data_groups
from chainstop.samplers.pymc.defaults import is_pymc_5, linker_of
from chainstop.samplers.pymc.traces import with_model_facts
from chainstop.samplers.sampling.evaluator import flattened
from chainstop.samplers.sampling.groups import made_by, prepend_warmup
from chainstop.samplers.sampling.plan import Plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.warmup import MOST_SETTLING

#: Under ``tune="auto"``, the warm-up of the first run. Each further run tunes for twice as long.
_FIRST_TUNE = 200
#: No run follows one that has tuned for this long.
_LAST_TUNE = 800
#: Nor does any follow this much warm-up in all, which only runs that were killed can reach.
_ENOUGH_TUNE = 2000


class PymcOnNutpie:
    """A `Sampler` made of one run of nutpie or more.

    nutpie takes no mass matrix, and cannot change the length of its tuning. So a warm-up is made
    longer by a new run, which starts at the last draws of the one before.
    """

    def __init__(self, request: Request, previous: PreviousRun, plan: Plan) -> None:
        nutpie = require("nutpie", "nutpie")
        self._request = request
        self._plan = plan
        options, compiling = _options(request, plan)
        self._cores = options.pop("cores", request["cores"])
        if previous.draws:
            options = _resuming_options(previous, options)
        #: The warm-up of the runs before the present one.
        self._earlier: list[Block] = []
        if previous.rows and not previous.draws:
            self._earlier = [previous.rows]
        self._options = {"progress_bar": False, **options}
        self._options["seed"] = plan.external_seed()
        self._options["tune"] = _first_tune(previous, plan)
        self._compiled = nutpie.compile_pymc_model(
            request.model, var_names=plan.var_names, **compiling
        )
        self._began = time.monotonic() - previous.seconds
        compiled = self._compiled
        if plan.points:
            positions = [np.concatenate([*map(np.ravel, point.values())]) for point in plan.points]
            compiled = starting_at(compiled, np.array(positions, float), self._options)
        self._start(compiled)

    @property
    def template(self) -> Draws:
        return with_model_facts(self._run.template, self._request.model)

    def advance(self, limit: int, halting: Callable[[], bool]) -> Block | None:
        block = self._run.advance(limit - self._offset, halting)
        self.length = self._offset + self._run.length
        return block

    def tune_longer(self) -> bool:
        if self._run.tune >= _LAST_TUNE or self.tune >= _ENOUGH_TUNE:
            return False
        warmup = self._run.warmup()
        names = [value.name for value in self._request.model.value_vars]
        seed = np.random.default_rng([self._options["seed"], self.tune]).integers(2**30)
        self._options |= {"seed": int(seed), "tune": 2 * self._run.tune}
        try:
            positions = flattened(warmup.take([-1]).values, names)[:, 0]
            compiled = starting_at(self._compiled, positions, self._options)
        except CannotSteerError:
            return False
        self._run.close()
        self._earlier.append(warmup)
        self._start(compiled)
        return True

    def close(self) -> None:
        self._run.close()

    def idata(self, draws: Draws) -> Any:
        request = self._request
        idata = self._run.idata(draws)
        if self._earlier:
            prepend_warmup(idata, concatenate(self._earlier))
        data = data_groups(request.model, keep_empty=not is_pymc_5())
        describe_run(
            idata, data, made_by(self._plan.sampler), time.monotonic() - self._began, self.tune
        )
        asked = request.idata_kwargs.get("log_likelihood")
        if asked and draws.length and not is_pymc_5():
            names = None if asked is True else asked
            pm.compute_log_likelihood(
                idata, var_names=names, model=request.model, progressbar=False
            )
        return idata

    def _start(self, compiled: Any) -> None:
        """Start a run of nutpie, whose draws follow those of the earlier runs."""
        plan = self._plan
        self._run = NutpieSampler(compiled, plan.cap, plan.chains, self._cores, self._options)
        self._offset = sum(block.length for block in self._earlier)
        self.length = self._offset
        self.tune = self._offset + self._run.tune
        self.cap = self._run.cap
        self.attrs = self._run.attrs
        self.notes = self._run.notes


def _first_tune(previous: PreviousRun, plan: Plan) -> int | None:
    """The warm-up of this call's first run, or None for nutpie's usual length."""
    if previous.draws:
        return MOST_SETTLING
    if previous.rows:  # it was killed in warm-up, and must learn its scales again
        left = previous.tune - previous.rows.length
        tune = max(left, min(previous.tune, MOST_SETTLING))
    elif plan.tune == "auto":
        tune = _FIRST_TUNE
    elif plan.tune is None:
        return None
    else:
        tune = int(plan.tune)
    return max(tune, 1)


def _resuming_options(previous: PreviousRun, given: dict[str, Any]) -> dict[str, Any]:
    """The `given` options, with any others that the previous run's statistics show."""
    options: dict[str, Any] = {}
    if acceptance := previous.acceptance():
        options["target_accept"] = acceptance
    if depth := previous.deepest_tree():
        options["maxdepth"] = depth
    options |= given
    if options.get("step_size_jitter", 0.1) == 0.1:  # so that step_size shows that none adapts
        options["step_size_jitter"] = 0.0
    return options


def _options(request: Request, plan: Plan) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords for ``nutpie.sample``, and those for ``nutpie.compile_pymc_model``."""
    options = plan.nuts
    compiling: dict[str, Any] = {}
    for name in ("backend", "gradient_backend"):
        if name in options:
            compiling[name] = options.pop(name)
    if is_pymc_5():
        ignored = [name for name in ("initvals", "idata_kwargs") if request[name] is not None]
    else:
        ignored = sorted(request.idata_kwargs.keys() - {"include_transformed", "log_likelihood"})
        compiling = _compiling_on_pymc_6(request, plan, compiling)
        options["save_warmup"] = not request["discard_tuned_samples"]
        options["store_unconstrained"] = request.idata_kwargs.get("include_transformed", False)
    if ignored and not plan.points:
        warn(f"As in pm.sample, nutpie ignores {', '.join(ignored)}.")
    return options, compiling


def _compiling_on_pymc_6(request: Request, plan: Plan, given: dict[str, Any]) -> dict[str, Any]:
    """The `given` keywords for compiling, with ``compile_kwargs``, the backend and ``initvals``."""
    initvals = None if plan.points else request["initvals"]
    if not isinstance(initvals, dict | None):
        raise SettingError('nutpie takes one dict as initvals. Or use nuts_sampler="pymc".')
    compiling = {**(request["compile_kwargs"] or {}), **given}
    backend = "jax" if linker_of(compiling) == "JAXLinker" else "numba"
    compiling.setdefault("backend", backend)
    compiling.pop("mode", None)
    if initvals:
        compiling.setdefault("initial_points", initvals)
    return compiling
