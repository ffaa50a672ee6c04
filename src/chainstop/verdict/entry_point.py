"""The call that the user made, which decides the code or the flag that a remedy offers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from chainstop.draws import Draws
from chainstop.errors.arguments import as_list
from chainstop.report.data import StoppedBy
from chainstop.wording import as_flags, as_keywords, flag_for, number, rounded

Way = Literal[
    "callback", "sample", "nutpie", "compiled", "numpyro", "emcee", "zeus", "ZeusStop", "Monitor",
    "library", "watch", "saved",
]  # fmt: skip

#: The ways that take the arguments of ``pm.sample``.
_LIKE_PYMC = {"callback", "sample", "library"}
_RESUME_CAP, _ENSEMBLE_CAP = 20_000, 100_000


@dataclass(frozen=True)
class EntryPoint:
    """The call that a verdict answers.

    Attributes:
        way: "nutpie" is `run_nutpie` on a PyMC model, and "compiled" on any other. "library"
            is a ``pm.sample`` call that Bambi or the like makes for the user. "saved" is `check`
            and `replay`, whose reports are the same in Python and in a shell.
        thin_by: Steps of the sampler for each that is stored.
        resume_hint: The advice on getting more draws, from a package that is built on `Monitor`.
            Any ``{max_draws}`` in it is replaced with a cap that should be enough.
        edited: Whether the variables were changed after the run had passed, so that a larger cap
            would not help.
        settings: The keywords that the run is judged under. No call inherits them, so every call
            that a remedy offers repeats them.
    """

    way: Way
    thin_by: int = 1
    resume_hint: str = ""
    edited: bool = False
    settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def reads_files(self) -> bool:
        return self.way in {"saved", "watch"}

    @property
    def idata(self) -> str:
        """What this user calls the InferenceData."""
        if self.way in _LIKE_PYMC or self.reads_files:
            return "idata"
        holder = {"Monitor": "monitor", "ZeusStop": "stop"}.get(self.way, "run")
        return f"{'run' if self.resume_hint else holder}.idata"

    def setting(self, name: str, value: object, typed: str | None = None) -> str:
        """One of our settings as this user would add it. `typed` is its value in a shell."""
        settings = self._with(name, value)
        keyword = as_keywords({name: settings[name]})
        flag = f"{flag_for(name)} {typed or value}"
        if self.way == "watch":
            return flag
        if self.way == "saved":
            return f"{keyword} ({flag} in a shell)"
        # In `sample`, var_names is PyMC's own.
        if self.way in {"callback", "library"} or (self.way == "sample" and name == "var_names"):
            return f"chainstop.Stop({as_keywords(settings)})"
        return keyword

    def judged_again(self, name: str, value: object, typed: str) -> str:
        """How to apply a setting to draws that exist. `typed` is its value in a shell."""
        if self.way == "saved":
            return self.setting(name, value, typed)
        if self.way == "watch":
            # The last --burn counts, and the flags that list names add up.
            flags = f"{as_flags(self.settings)} --{name} {typed}".strip()
            return f"{flags} in chainstop check"
        settings = self._with(name, value)
        if name != "burn" and self.way != "callback":
            settings = _without(settings, "burn")  # the result has lost its burn-in already
        return _call("chainstop.check", self.idata, as_keywords(settings))

    def _with(self, name: str, value: Any) -> dict[str, Any]:
        """The settings and one more. Names that the user has listed under it already are kept."""
        earlier = self.settings.get(name)
        if name == "var_names" and earlier:
            value = [*earlier, *as_list(value)]
        elif name == "circular" and earlier and isinstance(value, list):
            value = earlier | dict.fromkeys(value, math.tau)
        elif name in {"circular", "coords"} and earlier:
            value = earlier | value
        return {**self.settings, name: value}

    def _of_live_run(self) -> dict[str, Any]:
        """The settings that a sampler can take, which cannot select chains or draws."""
        settings = _without(self.settings, "coords")
        if coords := _without(self.settings.get("coords", {}), "chain", "draw"):
            settings["coords"] = coords
        return settings

    def limit(self, stopped_by: StoppedBy | None, length: int, max_time: float | None) -> str:
        """A clause that names the argument that ended a run of `length` draws, if one did."""
        if stopped_by == "time" and max_time is not None:
            flag = "--max-time " if self.way == "watch" else "max_time="
            return f", and {flag}{number(max_time).replace(',', '')} ended the run"
        if stopped_by != "cap" or self.reads_files:
            return ""
        cap = f"{'draws' if self.way in _LIKE_PYMC else 'max_draws'}={length}"
        return f", and {'nsteps in run_mcmc' if self.way == 'ZeusStop' else cap} was the cap"

    def more_draws(self, draws: Draws, stopped_by: StoppedBy | None, total: int) -> str:
        """The sentence that says how to get to about `total` draws per chain, burn-in included."""
        # A forecast is often half of what it takes, and a cap that is not reached costs nothing.
        cap = rounded(2 * total)
        way = self.way
        saved_by = draws.library if way == "saved" else ""
        keywords = as_keywords(self._of_live_run())
        if self.resume_hint:
            return self.resume_hint.replace("{max_draws}", str(cap))
        if self.edited:
            stop = as_keywords(self._with("min_draws", cap))
            return (
                "The variables as sampled had passed, and these were changed or added afterwards. "
                f"To sample past that point, fit again with chainstop.Stop({stop}) and a larger "
                "draws=."
            )
        if way == "library" or (way == "saved" and draws.interface):
            return (
                f"Fit again inside `with chainstop.Stop({keywords}):`, with draws={cap} and "
                "checkpoint='fit.ckpt', so that later fits go on from the draws that it keeps."
            )
        if way in {"callback", "sample", "nutpie"} or saved_by in {"pymc", "nutpie"}:
            return self._resuming(saved_by, cap)
        if way in {"emcee", "zeus"} or saved_by == "emcee":
            raised = f"max_draws={cap}" if cap > _ENSEMBLE_CAP else ""
            thinned = f"thin_by={self.thin_by}" if self.thin_by > 1 else ""
            line = _call(f"chainstop.run_{saved_by or way}", "sampler", raised, thinned, keywords)
            return f"To go on from the steps that the sampler holds, use run = {line}."
        if way == "ZeusStop":
            return f"Run zeus again, with nsteps={cap} in run_mcmc."
        if self.reads_files:
            length = rounded(total, up=True)
            return f"Run the sampler to about {length:,} draws in all, and check again."
        if way == "Monitor" and stopped_by is None:
            return "Go on calling update until it returns True."
        if stopped_by == "cap":
            return f"Run it again with max_draws={cap}."
        if stopped_by == "time":
            return "Run it again with a longer max_time."
        return "Run it again, and let it stop by itself."

    def _resuming(self, saved_by: str, cap: int) -> str:
        """The sentence that offers ``sample(resume=...)``."""
        settings = self._of_live_run()
        if self.way in {"sample", "nutpie"}:
            settings = _without(settings, "burn")  # the result has lost its burn-in already
        keywords = as_keywords(settings)
        block = "with model:"
        if "var_names" in settings:  # in `sample`, that is PyMC's own
            block = f"with model, chainstop.Stop({keywords}):"
            keywords = ""
        raised = f"draws={cap}" if cap > _RESUME_CAP else ""
        line = _call("chainstop.sample", f"resume={self.idata}", raised, keywords)
        # nutpie samples Stan's models too.
        lead = "For a PyMC model" if saved_by == "nutpie" else "To get more"
        if saved_by:
            lead += ", with these draws as idata"
        return f"{lead}, run idata = {line} inside `{block}`."

    def warm_up(self, draws: Draws) -> str:
        """The argument that sets the length of this user's warm-up."""
        return self._in_sampler(draws, "tune", "num_warmup", "iter_warmup", "num_warmup")

    def target_accept(self, draws: Draws, target: float) -> str:
        """How this user asks NUTS for smaller steps."""
        numpyro, stan = f"NUTS(model, target_accept_prob={target})", f"adapt_delta={target}"
        return self._in_sampler(draws, f"target_accept={target}", numpyro, stan, f"delta={target}")

    def _in_sampler(self, draws: Draws, pymc: str, numpyro: str, stan: str, cmdstan: str) -> str:
        """Choose the spelling of the user's sampler. `stan` is CmdStanPy's and CmdStanR's."""
        if self.way in {*_LIKE_PYMC, "nutpie", "compiled"}:
            return pymc
        if "numpyro" in {self.way, draws.library}:
            return numpyro
        if "stan" in draws.library:
            return f"{stan} ({cmdstan} in CmdStan)"
        return pymc if draws.library else f"{pymc} ({stan} in Stan)"


def _call(function: str, *arguments: str) -> str:
    """A call with those of `arguments` that are not empty."""
    return f"{function}({', '.join(filter(None, arguments))})"


def _without(settings: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in names}


SAVED = EntryPoint("saved")
