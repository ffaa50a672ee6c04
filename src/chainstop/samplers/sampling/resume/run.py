"""Resuming a run: what is refused, what is returned at once, and how the rest ends."""

from __future__ import annotations

import logging
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from chainstop.draws import Draws, as_draws
from chainstop.draws.idata import REPORT_ATTR, posterior_of, record_run, split_burn
from chainstop.errors import SettingError
from chainstop.report import Report, StoppedBy
from chainstop.runs.live import Run, warn_unless_converged
from chainstop.runs.observers import Observers
from chainstop.runs.saved import check_draws, load
from chainstop.samplers.interrupts import interrupts_held
from chainstop.samplers.pymc.traces import is_elementwise, is_sampled
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.sampling.resume.continued import ContinuedRun
from chainstop.samplers.sampling.resume.earlier import Earlier, read_earlier
from chainstop.samplers.sampling.resume.evaluating import Evaluator, at_draws
from chainstop.samplers.sampling.resume.going_on import go_on
from chainstop.samplers.sampling.resume.identity import require_same
from chainstop.samplers.sampling.resume.joining import joined
from chainstop.verdict.entry_point import EntryPoint
from chainstop.wording import count, listing, plain

_log = logging.getLogger("chainstop")


def resume(request: Request) -> Run:
    """Add draws to `request.resume` until the whole has converged."""
    earlier = read_earlier(request.resume, request.settings)
    _refuse_misfits(request, earlier)
    return _Resumption(request, earlier, require_same(request.model, earlier)).run()


def _refuse_misfits(request: Request, earlier: Earlier) -> None:
    given, chains = request.keywords, earlier.draws.chains
    if given.get("chains") not in (None, chains):
        raise SettingError(
            f"The run has {count(chains, 'chain')}, and each goes on from its last draw, so "
            f"chains={given['chains']} cannot apply. Leave it out."
        )
    if given.get("trace") is not None or not given.get("return_inferencedata", True):
        raise SettingError(
            "resume returns InferenceData, so it takes neither trace= nor "
            "return_inferencedata=False."
        )
    if lacking := [n for n in given.get("var_names") or () if n not in earlier.draws.posterior]:
        raise SettingError(
            f"var_names asks for {listing(lacking)}, which the run did not store. Add "
            "deterministics afterwards, with pm.compute_deterministics."
        )


class _Resumption:
    def __init__(self, request: Request, earlier: Earlier, evaluator: Evaluator) -> None:
        self._request, self._earlier, self._evaluator = request, earlier, evaluator
        self._draws = _as_modelled(earlier.draws, evaluator, request.keywords.get("var_names"))
        self._live: ContinuedRun | None = None
        self._seconds = 0.0

    def run(self) -> Run:
        request, length = self._request, self._draws.length
        report = self._judge(self._draws)
        if report.converged:
            _log.info("chainstop: this run passes already, so no draws were added.")
        elif length >= request.cap:
            note = (
                f"No draws were added: the run has {count(length, 'draw')} per chain, and "
                f"draws={request.cap} caps the total."
            )
            _log.warning("chainstop: %s", note)
            report = replace(report, warnings=[*report.warnings, note])
        else:
            return self._sample()
        return self._as_checked(self._draws, report)

    def _sample(self) -> Run:
        request = replace(self._request, open_live=self._open_live)
        try:
            new = go_on(request, self._earlier, self._evaluator, list(self._draws.posterior))
        except BaseException as error:
            if self._live is None:
                raise
            if isinstance(error, KeyboardInterrupt):
                return self._as_watched(self._live, "interrupt")
            with suppress(Exception):  # the sampler's error is the one to raise
                error.chainstop_run = self._as_watched(self._live, None)  # type: ignore[attr-defined]
            raise
        if self._live is not None and self._live.stopped_by:
            return self._as_watched(self._live, None)
        # This sampler could not be stopped, so all its draws are kept.
        added = as_draws(new)
        live = self._open_live(request.settings, added, max_draws=added.length)
        live.keep(added.posterior, added.sample_stats)
        return self._as_checked(live.draws, self._judge(live.draws))

    def _open_live(self, *arguments: Any, **keywords: Any) -> ContinuedRun:
        self._seconds = time.monotonic()
        self._live = ContinuedRun(*arguments, earlier=self._draws, **keywords)
        return self._live

    def _judge(self, draws: Draws) -> Report:
        settings = self._request.settings
        return check_draws(load(draws, settings), settings, ending=EntryPoint("sample"))

    def _as_watched(self, live: ContinuedRun, stopped_by: StoppedBy | None) -> Run:
        with interrupts_held(insistent=True, deliver=False):
            live.finish(stopped_by)
            idata, notes = self._joined(live.draws.take(draws=slice(live.length)))
            return _with_report(live.attach_to_whole(idata), live.report, notes)

    def _as_checked(self, draws: Draws, report: Report) -> Run:
        idata, notes = self._joined(draws)
        if report.burn:
            split_burn(idata, report.burn)
        roles = draws.roles.after(draws.posterior, report.burn)
        record_run(idata, draws.free, draws.earliest_stop, roles)
        Observers(self._request.settings, {}).finished(report)
        warn_unless_converged(report)
        return _with_report(idata, report, notes)

    def _joined(self, whole: Draws) -> tuple[Any, list[str]]:
        idata, notes = joined(self._earlier, whole, self._evaluator, self._request.keywords)
        attrs = posterior_of(idata).attrs
        if self._live and "sampling_time" in attrs:
            attrs["sampling_time"] = (
                float(attrs["sampling_time"]) + time.monotonic() - self._seconds
            )
        return idata, notes


def _with_report(idata: Any, report: Report, notes: list[str]) -> Run:
    for note in notes:
        _log.warning("chainstop: %s", plain(note))
    report = replace(report, warnings=[*report.warnings, *notes])
    posterior_of(idata).attrs[REPORT_ATTR] = report.to_json()
    return Run(idata, report)


def _as_modelled(draws: Draws, evaluator: Evaluator, var_names: Any) -> Draws:
    """The variables of `draws` that a live run would judge, with the roles that it would know."""
    model = evaluator.model
    names = var_names or [each.name for each in model.unobserved_RVs]
    posterior = {name: array for name, array in draws.posterior.items() if name in names}
    first = evaluator.unconstrained(at_draws(draws.posterior, slice(1)))
    free, elementwise, discrete = set(), set(), {}
    start = model.initial_point(random_seed=0) if model.discrete_value_vars else {}
    for rv in model.free_RVs:
        name, values = rv.name, first[model.rvs_to_values[rv].name]
        if name not in posterior or not is_sampled(rv, values[0, 0]):
            continue
        if is_elementwise(rv, values[0, 0], posterior[name].shape[2:]):
            elementwise.add(name)
        if np.dtype(rv.dtype).kind == "f":
            free.add(name)
        elif name in draws.roles.discrete:
            discrete[name] = draws.roles.discrete[name]
        else:
            moved = (values != start[model.rvs_to_values[rv].name]).any(axis=(0, 1))
            discrete[name] = tuple(np.flatnonzero(moved).tolist())
    roles = replace(
        draws.roles, elementwise=frozenset(elementwise), discrete=discrete, modelled=True
    )
    return replace(draws, posterior=posterior, free=frozenset(free), roles=roles, auto_burn=False)
