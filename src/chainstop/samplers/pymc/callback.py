"""The callback that takes over a ``pm.sample`` at its first draw, and steers it from there."""

from typing import Any

from chainstop.errors import ChainstopError, ConvergenceWarning, describe, log, warn
from chainstop.report import Report
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.ending import interrupts_held
from chainstop.samplers.protocol import CannotSteerError
from chainstop.samplers.pymc.attach import Judged
from chainstop.samplers.pymc.completion import notices
from chainstop.samplers.pymc.internals import find_sampling, passed_over_nutpie
from chainstop.samplers.pymc.parallel import Workers
from chainstop.samplers.pymc.run import PymcRun
from chainstop.samplers.pymc.sequential import Turns
from chainstop.samplers.pymc.traces import OURS
from chainstop.settings.parsing import Settings
from chainstop.verdict.writing import unchecked_report

NEVER_CALLED = (
    "No check ran: PyMC has not called this Stop. It never does with DEMetropolis or an external "
    "NUTS sampler. Use chainstop.sample in place of pm.sample, or judge the finished draws with "
    "chainstop.check."
)
NOT_STARTED = "No check ran: the run failed to start."
_TAKEN = "No check ran: another Stop, or chainstop.sample, is stopping this run."
_NUTPIE_HINT = (
    "callback= makes PyMC use its own NUTS in place of nutpie, which is often many times faster. "
    "chainstop.sample() takes pm.sample's arguments and stops nutpie by the same rule. Pass "
    'nuts_sampler="pymc" to keep this sampler and silence this note.'
)


class Callback:
    """Steers each ``pm.sample`` that calls it.

    Attributes:
        latest: The latest run, or the report of one that is not live.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.latest: LiveRun | Judged | Report = unchecked_report(settings, NEVER_CALLED)
        #: The steering of each run in progress, by the id of each of its traces.
        self._steering: dict[int, Workers | Turns] = {}
        #: The traces of a run that could not be steered, by chain.
        self._unsteered: dict[int, Any] = {}
        #: The latest run as its user has it, with the report that was stored there.
        self._attached: Run | None = None
        self._said: set[str] = set()

    def __call__(self, trace: Any, draw: Any) -> None:
        """Take one draw. PyMC calls this, or a callback of your own does."""
        steering = self._steering.get(id(trace))
        if steering is None and self._unsteered.get(draw.chain) is not trace:
            with interrupts_held(insistent=True):
                self._begin(trace, draw)
            steering = self._steering.get(id(trace))
        if steering is not None:
            steering.on_draw(draw)

    def _begin(self, trace: Any, draw: Any) -> None:
        # First of all, so that no failure below can leave an earlier run's verdict standing.
        earlier, self._attached = self.latest, None
        self.latest = unchecked_report(self._settings, NOT_STARTED)
        traces = {draw.chain: trace}
        try:
            if getattr(trace, "name", None) == OURS:
                self.latest = unchecked_report(self._settings, _TAKEN)
                self._unsteered |= traces
                return
            sampling = find_sampling(trace)
            traces = dict(enumerate(sampling.traces))
            if any("close" in vars(each) for each in sampling.traces):
                self.latest, self._unsteered = unchecked_report(self._settings, _TAKEN), traces
                return
            to_say = notices(sampling.loop["step"])
            run = PymcRun(sampling, self._settings, self._forget)
            steering = Workers(run) if sampling.parallel else Turns(run, draw.chain, self)
        except ChainstopError:
            raise
        except Exception as error:
            self._stand_aside(traces, error, earlier)
            return
        self.latest, self._unsteered = run.live, {}
        self._steering |= {id(each): steering for each in sampling.traces}
        steering.take_over()
        for note in [*to_say, _NUTPIE_HINT] if passed_over_nutpie() else to_say:
            if note not in self._said:
                self._said.add(note)
                log(note)

    def _stand_aside(self, traces: dict[int, Any], error: Exception, earlier: object) -> None:
        """Leave the run to PyMC, since halting chains that we cannot see would lose some."""
        cause = error if isinstance(error, CannotSteerError) else describe(error)
        self.latest = unchecked_report(
            self._settings,
            f"No check ran: chainstop cannot steer this run ({cause}), so PyMC takes all its "
            "draws, whatever max_time says. Judge them with chainstop.check.",
        )
        # Where the run's other traces could not be found, each comes here at its first draw.
        if self.latest != earlier or traces.keys() & self._unsteered.keys():
            self._unsteered = {}
            warn(self.latest.message, ConvergenceWarning)
        self._unsteered |= traces

    def _forget(self, traces: list[Any]) -> None:
        for trace in traces:
            self._steering.pop(id(trace), None)
