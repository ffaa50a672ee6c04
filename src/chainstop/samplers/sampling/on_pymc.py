"""The adapter for PyMC's own step methods, which runs their loop itself."""

import pickle
import time
import warnings
from collections.abc import Callable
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
from chainstop.samplers.sampling.plan import Plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.sampling.step_methods import make_step
from chainstop.samplers.warmup import PYMC_STEP
from chainstop.wording import listing

#: A turn lasts about this many seconds, and has at most this many draws.
_TURN_SECONDS, _TURN_DRAWS = 0.1, 50
#: Seconds of sampling by which a chain may lead the slowest.
_LEAD_SECONDS = 2.0


class PymcSampler:
    """A `Sampler` whose chains take turns, the furthest behind first.

    The turns of all chains end at the same lengths, so that each block comes with the state of
    every chain. How the draws are divided into turns has no effect on them.
    """

    def __init__(self, request: Request, previous: PreviousRun, plan: Plan) -> None:
        self._request, self.cap = request, plan.cap
        self.attrs = {"inference_library": "pymc", "inference_library_version": pm.__version__}
        self.notes: list[str] = []
        record_lengths(SamplerReport(), 0, 0, 0)  # so that a missing name shows before sampling
        rngs = get_random_generator(plan.seed).spawn(plan.chains)
        seeds = [rng.integers(2**30) for rng in rngs]
        self._step, starts, self.tune, self._most_tune = make_step(request, previous, plan, seeds)
        for note in notices(self._step):
            log(note)
        self._make_traces(plan, starts)

        states: list[ChainState | None] = [None] * plan.chains
        if previous.state:
            states = self._restore(previous)
        #: Each chain's length, and its states from the end of the next block on.
        self._reached = [len(trace) for trace in self._traces]
        self._states = [[state] if state else [] for state in states]
        self.length = min(self._reached)
        #: The lengths at which the blocks that are in progress end.
        self._ends: list[int] = []
        self._pace, self._turn_seconds, self._turn = [0.0] * plan.chains, _TURN_SECONDS, 0
        self._failure: BaseException | None = None

        self._keeps_state = request.checkpoint is not None and not plan.points
        planned, rng_states = (self._most_tune, plan.cap), map(get_state_from_generator, rngs)
        chains = [
            Chain(self._step, start, rng, planned, state, self._keeps_state)
            for start, rng, state in zip(starts, rng_states, states, strict=True)
        ]
        self._exits = ExitStack()
        self._chains = self._place(chains, plan)
        self._exits.callback(self._chains.close)
        if needs_completing(self._step):
            self._exits.callback(self._complete_steps)
        self._began, self._seconds = time.monotonic() - previous.seconds, 0.0

    @property
    def template(self) -> Draws:
        template = self._reader.template(self._request.idata_kwargs)
        if self.length <= self.tune:
            return template
        roles = replace(self._reader.roles(self.tune), periods=template.roles.periods)
        return replace(template, roles=roles)

    def advance(self, limit: int, halting: Callable[[], bool]) -> Block | None:
        while not self._ends or min(self._reached) < self._ends[0]:
            self._give_turns(limit, halting)
            if self._failure and not self._ends:
                raise self._failure
            if not self._chains.busy:
                return None
            chain, turn = self._chains.collect()
            self._take_note(chain, turn)
            if self._chains.cores > 1:  # so that the worker does not wait while we record
                self._give_turns(limit, halting)
            self._record(chain, turn)
        start, self.length = self.length, self._ends.pop(0)
        block = self._reader.block(start, self.length, self._unconstrained)
        if not self._keeps_state:
            return block
        self._states = [[s for s in each if s["length"] >= self.length] for each in self._states]
        places = [each[0] for each in self._states]
        return replace(block, state={"steps": outline(self._step), "places": places})

    def tune_longer(self) -> bool:
        before, self.tune = self.tune, min(self.tune + PYMC_STEP, self._most_tune)
        return self.tune > before

    def close(self) -> None:
        self._seconds = self._seconds or time.monotonic() - self._began
        self._exits.close()

    def idata(self, draws: Draws) -> Any:
        request, tune = self._request, min(self.tune, self.length)
        as_idata = request["return_inferencedata"]
        warmup = not request["discard_tuned_samples"] or (as_idata and not draws.length)
        parts = [each[0 if warmup else tune : tune + draws.length] for each in self._traces]
        for part in parts:
            part.varnames = self._returned
        trace = MultiTrace(parts)
        record_lengths(trace.report, tune, draws.length, self._seconds)
        if not as_idata:
            return trace
        options = {"model": request.model, "save_warmup": warmup} | request.idata_kwargs
        if not draws.length:  # there is no posterior to compute these on
            options |= {"log_likelihood": False, "log_prior": False}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", TOO_FEW_DRAWS)
            idata = pm.to_inference_data(trace, **options)
        if draws.length and request.keywords.get("compute_convergence_checks"):
            log_warnings(run_convergence_checks(idata, request.model))
        return idata if request["keep_warning_stat"] else drop_warning_stat(idata)

    def _make_traces(self, plan: Plan, starts: list[dict[str, Any]]) -> None:
        """Make a trace for each chain. They share one compiled function, and grow as needed."""
        model, wanted = self._request.model, plan.var_names
        values = [value.name for value in model.value_vars]
        stored = {*(wanted or ()), *(values if self._request.checkpoint else ())}
        variables = [v for v in model.unobserved_value_vars if wanted is None or v.name in stored]
        first = NDArray(model=model, vars=variables, test_point=starts[0])
        shared = {name: getattr(first, name) for name in ("fn", "var_shapes", "var_dtypes")}
        self._traces = [NDArray(OURS, model=model, vars=variables, **shared) for _ in starts]
        for chain, trace in enumerate(self._traces):
            trace.setup(_TURN_DRAWS, chain, self._step.stats_dtypes)
        self._returned = [name for name in first.varnames if wanted is None or name in wanted]
        self._reader = TraceReader(self._traces, starts, self._returned)
        judged = self._reader.block(0, 0).posterior
        self._unconstrained = [n for n in values if n in first.varnames and n not in judged]

    def _restore(self, previous: PreviousRun) -> list[ChainState | None]:
        """Refill the traces from a checkpoint, and return the state of each chain."""
        assert previous.rows
        if (then := previous.state["steps"]) != (now := outline(self._step)):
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
        request, blas = self._request, self._request["blas_cores"]
        if plan.cores > 1:
            context = process_context(request["mp_ctx"], request["compile_kwargs"] or {})
            each = blas and (1 if blas == "auto" else max(1, blas // plan.cores))
            try:
                return WorkerChains(chains, plan.cores, context, each)
            except pickle.PickleError:
                log("the model cannot be pickled, so it is sampled on one core.")
        local = LocalChains([replace(c, reset=not plan.points) for c in chains], request.model)
        self._exits.enter_context(blas_limit(None if blas == "auto" else blas))
        return local

    def _give_turns(self, limit: int, halting: Callable[[], bool]) -> None:
        """Set the idle cores to work on the chains that are furthest behind."""
        chains, ends = self._chains, self._ends
        while len(chains.busy) < chains.cores:
            idle = (at for at in range(len(self._traces)) if at not in chains.busy)
            chain = min(idle, key=self._reached.__getitem__)
            if end := next((end for end in ends if end > self._reached[chain]), None):
                chains.request(chain, end, self.tune)
                continue
            last = ends[-1] if ends else self.length
            far_ahead = len(ends) > 1 and (last - self.length) * max(self._pace) > _LEAD_SECONDS
            if last >= limit or far_ahead or self._failure or halting():
                return
            ends.append(min(limit, self._end_of_turn(last)))

    def _end_of_turn(self, start: int) -> int:
        """Turns lengthen only gently, since draws can slow down, and they end at each check."""
        fitting = self._turn_seconds / max(*self._pace, 1e-9)
        self._turn = max(1, int(min(fitting, 2 * self._turn, _TURN_DRAWS)))
        every = self._request.settings.every
        edge = self.tune if start < self.tune else start + every - (start - self.tune) % every
        return min(start + self._turn, edge)

    def _take_note(self, chain: int, turn: Turn) -> None:
        if turn.error:
            self._fail(turn.error, self._reached[chain])
            return
        self._reached[chain] += len(turn.draws)
        self._pace[chain] = turn.seconds / len(turn.draws)
        # The state of DEMetropolisZ holds its whole history, and grows costly to take.
        self._turn_seconds = max(_TURN_SECONDS, 50 * turn.state_seconds)
        self._states[chain] += [turn.state] if turn.state else []

    def _record(self, chain: int, turn: Turn) -> None:
        """Put a turn's draws in their trace, and show them to the user's callback."""
        trace, callback = self._traces[chain], self._request["callback"]
        phases = {tuning: accepted(trace.record, in_warmup=tuning) for tuning in (True, False)}
        try:
            for point, stats in turn.draws:
                if (at := len(trace)) == trace.draws:
                    trace.setup(at, chain, trace.sampler_vars)
                trace.record(point, stats, **phases[at < self.tune])
                if callback and not self._failure:
                    is_last = at + 1 == self.tune + self.cap
                    draw = Draw(chain, is_last, at, at < self.tune, stats, point)
                    callback(trace=trace, draw=draw)
        except (Exception, KeyboardInterrupt) as error:
            self._fail(error, len(trace))

    def _fail(self, error: BaseException, length: int) -> None:
        """End the run with `error`, once the other chains have the blocks up to `length`."""
        self._failure = self._failure or error
        self._ends[:] = [end for end in self._ends if end <= length]

    def _complete_steps(self) -> None:
        if (kept := self.length - self.tune) > 0:
            with interrupts_held(insistent=True, deliver=False):
                warn_incomplete(self._chains.complete(kept), self.notes)
