"""The adapter for nutpie, which gives it the arguments that ``pm.sample`` would."""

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
from chainstop.samplers.pymc.traces import with_angles
from chainstop.samplers.sampling.evaluator import flattened
from chainstop.samplers.sampling.groups import made_by, prepend_warmup
from chainstop.samplers.sampling.plan import Plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.warmup import MOST_SETTLING, NUTPIE_ENOUGH, NUTPIE_FIRST, NUTPIE_LAST


class PymcOnNutpie:
    """A `Sampler` made of one run of nutpie or more.

    nutpie takes no mass matrix, and cannot change the length of its tuning. So a warm-up is made
    longer by a new run, which starts at the last draws of the one before.
    """

    def __init__(self, request: Request, previous: PreviousRun, plan: Plan) -> None:
        nutpie = require("nutpie", "nutpie")
        self._request, self._plan = request, plan
        options, compiling = _options(request, plan)
        self._cores = options.pop("cores", request["cores"])
        #: The warm-up of the runs before the present one.
        self._earlier: list[Block] = []
        tune = NUTPIE_FIRST if plan.tune == "auto" else plan.tune
        if previous.draws:
            shown = {"target_accept": previous.acceptance(), "maxdepth": previous.deepest_tree()}
            options = {name: x for name, x in shown.items() if x} | options
            if options.get("step_size_jitter", 0.1) == 0.1:  # so step_size shows that none adapts
                options["step_size_jitter"] = 0.0
            tune = MOST_SETTLING
        elif previous.rows:  # it was killed in warm-up, and must learn its scales again
            self._earlier = [previous.rows]
            tune = max(previous.tune - previous.rows.length, min(previous.tune, MOST_SETTLING))
        self._options = {"progress_bar": False, **options, "seed": plan.external_seed()}
        self._options["tune"] = 1 if tune == 0 else tune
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
        return with_angles(self._run.template, self._request.model)

    def advance(self, limit: int, halting: Callable[[], bool]) -> Block | None:
        block = self._run.advance(limit - self._offset, halting)
        self.length = self._offset + self._run.length
        return block

    def tune_longer(self) -> bool:
        if self._run.tune >= NUTPIE_LAST or self.tune >= NUTPIE_ENOUGH:
            return False
        warmup, names = self._run.warmup(), [value.name for value in self._request.model.value_vars]
        last = warmup.take([-1])
        seed = np.random.default_rng([self._options["seed"], self.tune]).integers(2**30)
        self._options |= {"seed": int(seed), "tune": 2 * self._run.tune}
        try:
            positions = flattened(last.posterior | last.unconstrained, names)[:, 0]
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
        request, idata = self._request, self._run.idata(draws)
        if self._earlier:
            prepend_warmup(idata, concatenate(self._earlier))
        data = data_groups(request.model, keep_empty=not is_pymc_5())
        describe_run(idata, data, made_by("nutpie"), time.monotonic() - self._began, self.tune)
        names = request.idata_kwargs.get("log_likelihood")
        if names and draws.length and not is_pymc_5():
            names = None if names is True else names
            pm.compute_log_likelihood(
                idata, var_names=names, model=request.model, progressbar=False
            )
        return idata

    def _start(self, compiled: Any) -> None:
        plan = self._plan
        run = self._run = NutpieSampler(compiled, plan.cap, plan.chains, self._cores, self._options)
        self.length = self._offset = sum(block.length for block in self._earlier)
        self.tune, self.cap = self._offset + run.tune, run.cap
        self.attrs, self.notes = run.attrs, run.notes


def _options(request: Request, plan: Plan) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords for ``nutpie.sample``, and those for ``nutpie.compile_pymc_model``."""
    options, idata_kwargs = plan.nuts, request.idata_kwargs
    compiling: dict[str, Any] = {
        n: options.pop(n) for n in ("backend", "gradient_backend") if n in options
    }
    initvals = None if plan.points else request["initvals"]
    if is_pymc_5():
        ignored = [name for name in ("initvals", "idata_kwargs") if request[name] is not None]
    else:
        if not isinstance(initvals, dict | None):
            raise SettingError('nutpie takes one dict as initvals. Or use nuts_sampler="pymc".')
        ignored = sorted(idata_kwargs.keys() - {"include_transformed", "log_likelihood"})
        compiling = {**(request["compile_kwargs"] or {}), **compiling}
        compiling.setdefault("backend", "jax" if linker_of(compiling) == "JAXLinker" else "numba")
        compiling.pop("mode", None)
        if initvals:
            compiling.setdefault("initial_points", initvals)
        options["save_warmup"] = not request["discard_tuned_samples"]
        options["store_unconstrained"] = idata_kwargs.get("include_transformed", False)
    if ignored and not plan.points:
        warn(f"As in pm.sample, nutpie ignores {', '.join(ignored)}.")
    return options, compiling
