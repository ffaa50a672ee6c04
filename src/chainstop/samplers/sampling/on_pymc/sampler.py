"""The `Sampler` for PyMC's own step methods, which runs their loop itself."""

import pickle
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.backends.report import SamplerReport
from pymc.sampling.parallel import Draw
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.util import drop_warning_stat, get_random_generator, get_state_from_generator

from chainstop.draws import Draws
from chainstop.errors import InputError, log
from chainstop.samplers.ending import TOO_FEW_DRAWS, interrupts_held
from chainstop.samplers.protocol import Block
from chainstop.samplers.pymc.chains import Chain, LocalChains, Turn, WorkerChains, blas_limit
from chainstop.samplers.pymc.completion import needs_completing, notices, warn_incomplete
from chainstop.samplers.pymc.defaults import accepted, process_context
from chainstop.samplers.pymc.internals import record_lengths
from chainstop.samplers.pymc.steps import ChainState, outline
from chainstop.samplers.pymc.traces import OURS, TraceReader
from chainstop.samplers.pymc.turns import LONGEST_TURN
from chainstop.samplers.sampling.on_pymc.schedule import TurnSchedule
from chainstop.samplers.sampling.on_pymc.step_methods import make_step
from chainstop.samplers.sampling.plan import Plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.warmup import PYMC_STEP
from chainstop.wording import listing


class PymcSampler:
    """A `Sampler` whose chains take turns, the furthest behind first."""

    def __init__(self, request: Request, previous: PreviousRun, plan: Plan) -> None:
        self._request = request
        self.cap = plan.cap
        self.attrs: Mapping[str, str] = {
            "inference_library": "pymc",
            "inference_library_version": pm.__version__,
        }
        self.notes: list[str] = []
        record_lengths(SamplerReport(), 0, 0, 0)  # so that a missing name shows before sampling
        rngs = get_random_generator(plan.seed).spawn(plan.chains)
        seeds = [rng.integers(2**30) for rng in rngs]
        self._step, starts, self.tune, self._most_tune = make_step(request, previous, plan, seeds)
        for note in notices(self._step):
            log(note)
        self._make_traces(plan, starts)

        states: list[ChainState | None] = [None for _ in starts]
        if previous.state:
            states = self._restore(previous)
        #: Each chain's states, from the end of the next block on.
        self._states = [[state] if state else [] for state in states]
        self._keeps_state = request.checkpoint is not None and not plan.points
        lengths = [len(trace) for trace in self._traces]
        self.length = min(lengths)
        self._schedule = TurnSchedule(lengths, request.settings.every)
        self._failure: BaseException | None = None

        planned = (self._most_tune, plan.cap)
        rng_states = map(get_state_from_generator, rngs)
        chains = [
            Chain(self._step, start, rng, planned, state, self._keeps_state)
            for start, rng, state in zip(starts, rng_states, states, strict=True)
        ]
        self._exits = ExitStack()
        self._chains = self._place(chains, plan)
        self._exits.callback(self._chains.close)
        if needs_completing(self._step):
            self._exits.callback(self._complete_steps)
        self._began = time.monotonic() - previous.seconds
        self._seconds = 0.0

    @property
    def template(self) -> Draws:
        template = self._reader.template(self._request.idata_kwargs)
        if self.length <= self.tune:
            return template
        roles = replace(self._reader.roles(self.tune), periods=template.roles.periods)
        return replace(template, roles=roles)

    def advance(self, limit: int, halting: Callable[[], bool]) -> Block | None:
        while not self._schedule.has_block:
            self._give_turns(limit, halting)
            if self._failure and not self._schedule.ends:
                raise self._failure
            if not self._chains.busy:
                return None
            chain, turn = self._chains.collect()
            self._count(chain, turn)
            if self._chains.cores > 1:  # so that the worker does not wait while we record
                self._give_turns(limit, halting)
            self._record(chain, turn)
        start = self.length
        self.length = self._schedule.ends.pop(0)
        block = self._reader.block(start, self.length, self._unconstrained)
        if not self._keeps_state:
            return block
        for states in self._states:
            states[:] = [state for state in states if state["length"] >= self.length]
        places = [states[0] for states in self._states]
        return replace(block, state={"steps": outline(self._step), "places": places})

    def tune_longer(self) -> bool:
        if self.tune >= self._most_tune:
            return False
        self.tune = min(self.tune + PYMC_STEP, self._most_tune)
        return True

    def close(self) -> None:
        if not self._seconds:
            self._seconds = time.monotonic() - self._began
        self._exits.close()

    def idata(self, draws: Draws) -> Any:
        request = self._request
        with_warmup = not request["discard_tuned_samples"]
        if not request["return_inferencedata"]:
            return self._multitrace(draws.length, with_warmup=with_warmup)
        with_warmup = with_warmup or not draws.length
        trace = self._multitrace(draws.length, with_warmup=with_warmup)
        options = {"model": request.model, "save_warmup": with_warmup} | request.idata_kwargs
        if not draws.length:  # there is no posterior to compute these on
            options |= {"log_likelihood": False, "log_prior": False}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", TOO_FEW_DRAWS)
            idata = pm.to_inference_data(trace, **options)
        if draws.length and request.keywords.get("compute_convergence_checks"):
            log_warnings(run_convergence_checks(idata, request.model))
        if request["keep_warning_stat"]:
            return idata
        return drop_warning_stat(idata)

    def _multitrace(self, kept: int, *, with_warmup: bool) -> MultiTrace:
        """The traces as PyMC would return them, with `kept` draws after warm-up."""
        tune = min(self.tune, self.length)
        start = 0 if with_warmup else tune
        parts = [trace[start : tune + kept] for trace in self._traces]
        for part in parts:
            part.varnames = self._returned
        trace = MultiTrace(parts)
        record_lengths(trace.report, tune, kept, self._seconds)
        return trace

    def _make_traces(self, plan: Plan, starts: list[dict[str, Any]]) -> None:
        """Make a trace for each chain. They share one compiled function, and grow as needed."""
        model = self._request.model
        values = [value.name for value in model.value_vars]
        variables = model.unobserved_value_vars
        if plan.var_names is not None:
            stored = set(plan.var_names)
            if self._request.checkpoint:
                stored.update(values)
            variables = [variable for variable in variables if variable.name in stored]
        first = NDArray(model=model, vars=variables, test_point=starts[0])
        shared = {name: getattr(first, name) for name in ("fn", "var_shapes", "var_dtypes")}
        self._traces = [NDArray(OURS, model=model, vars=variables, **shared) for _ in starts]
        for chain, trace in enumerate(self._traces):
            trace.setup(LONGEST_TURN, chain, self._step.stats_dtypes)
        self._returned = list(first.varnames)
        if plan.var_names is not None:
            self._returned = [name for name in first.varnames if name in plan.var_names]
        self._reader = TraceReader(self._traces, starts, self._returned)
        judged = self._reader.block(0, 0).posterior
        self._unconstrained = [n for n in values if n in first.varnames and n not in judged]

    def _restore(self, previous: PreviousRun) -> list[ChainState | None]:
        """Refill the traces from a checkpoint, and return the state of each chain."""
        assert previous.rows
        then = previous.state["steps"]
        now = outline(self._step)
        if then != now:
            raise InputError(
                f"The checkpoint {previous.checkpoint} was written with other step methods: "
                f"{listing(then)}, not {listing(now)}. Run the line that wrote it, or give "
                "checkpoint= a new path."
            )
        for trace in self._traces:
            trace.draw_idx = trace.draws
            trace.setup(previous.rows.length, trace.chain, trace.sampler_vars)
        self._reader.refill(previous.rows, previous.lengths, previous.tune)
        return list(previous.state["places"])

    def _place(self, chains: list[Chain], plan: Plan) -> LocalChains | WorkerChains:
        """Put the chains in worker processes if there are cores for them, or else in this one."""
        request = self._request
        blas = request["blas_cores"]
        if plan.cores > 1:
            context = process_context(request["mp_ctx"], request["compile_kwargs"] or {})
            try:
                return WorkerChains(chains, plan.cores, context, _blas_per_worker(blas, plan.cores))
            except pickle.PickleError:
                log("the model cannot be pickled, so it is sampled on one core.")
        chains = [replace(chain, reset=not plan.points) for chain in chains]
        local = LocalChains(chains, request.model)
        if blas != "auto":
            self._exits.enter_context(blas_limit(blas))
        return local

    def _give_turns(self, limit: int, halting: Callable[[], bool]) -> None:
        """Set the idle cores to work on the chains that are furthest behind."""
        while len(self._chains.busy) < self._chains.cores:
            chain = self._schedule.furthest_behind(self._chains.busy)
            end = self._schedule.next_end(chain)
            if end is not None:
                self._chains.request(chain, end, self.tune)
                continue
            if self._failure or halting():
                return
            if not self._schedule.plan_block(self.length, self.tune, limit):
                return

    def _count(self, chain: int, turn: Turn) -> None:
        """Tell the schedule how a turn ended, and keep the state that the chain was left in."""
        if turn.error:
            self._fail(turn.error, self._schedule.reached[chain])
            return
        self._schedule.count(chain, turn)
        if turn.state:
            self._states[chain].append(turn.state)

    def _record(self, chain: int, turn: Turn) -> None:
        """Put a turn's draws in their trace, and show them to the user's callback."""
        trace = self._traces[chain]
        callback = self._request["callback"]
        phases = {tuning: accepted(trace.record, in_warmup=tuning) for tuning in (True, False)}
        try:
            for point, stats in turn.draws:
                at = len(trace)
                tuning = at < self.tune
                if at == trace.draws:  # it is full, so double its room
                    trace.setup(at, chain, trace.sampler_vars)
                trace.record(point, stats, **phases[tuning])
                if callback and not self._failure:
                    is_last = at + 1 == self.tune + self.cap
                    callback(trace=trace, draw=Draw(chain, is_last, at, tuning, stats, point))
        except (Exception, KeyboardInterrupt) as error:
            self._fail(error, len(trace))

    def _fail(self, error: BaseException, length: int) -> None:
        """End the run with `error`, once the other chains have the blocks up to `length`."""
        self._failure = self._failure or error
        self._schedule.cancel_beyond(length)

    def _complete_steps(self) -> None:
        kept = self.length - self.tune
        if kept > 0:
            with interrupts_held(insistent=True, deliver=False):
                warn_incomplete(self._chains.complete(kept), self.notes)


def _blas_per_worker(blas_cores: Any, cores: int) -> int | None:
    """Each worker's share of the threads that ``blas_cores`` allows, or None for no limit."""
    if not blas_cores:
        return None
    if blas_cores == "auto":
        return 1
    return max(1, blas_cores // cores)
