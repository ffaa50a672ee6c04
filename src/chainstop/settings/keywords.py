"""The one definition of the settings' names, types and meanings, for editors, help and flags."""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import IO, Annotated, Any, Literal, TypeVar, get_args

from typing_extensions import TypedDict

from chainstop.criteria import Criterion
from chainstop.criteria.built_in import chainstop_criteria
from chainstop.errors import suggest
from chainstop.errors.arguments import canonical
from chainstop.rule.defaults import EVERY
from chainstop.rule.making import as_usual

#: A number sets a criterion's threshold, True turns it on, and None or False off.
Threshold = float | bool | None
Options = Mapping[str, Any]
PresetName = Literal["strict", "lean", "stan", "radvel", "radvel-1.3"]
EntryPoint = TypeVar("EntryPoint")
Result = TypeVar("Result")


class Keywords(TypedDict, total=False, extra_items=Any):  # type: ignore[call-arg]
    """Each is annotated with its meaning and any default. A criterion has its own of both."""

    criteria: Annotated[Iterable[str | Criterion] | Criterion | None, "use exactly these criteria"]
    preset: Annotated[PresetName | None, "a named set of criteria and thresholds"]
    consecutive: Annotated[
        int | Mapping[str, int] | None, "checks in a row that each criterion must pass"
    ]
    every: Annotated[int | None, "draws per chain between checks", EVERY]
    burn: Annotated[int | Literal["auto"] | None, "draws to drop from the start, or 'auto'"]
    burnGR: Annotated[float | None, "radvel presets: burn-in ends when maxGR falls to this"]
    burnAfactor: Annotated[
        float | None, "radvel presets: burn-in ends when minAfactor reaches this"
    ]
    min_draws: Annotated[int | None, "never converge with fewer kept draws per chain"]
    max_time: Annotated[float | None, "seconds after which a run is halted"]
    give_up: Annotated[bool | None, "halt a run that is not mixing", False]
    var_names: Annotated[Iterable[str] | None, "judge only these variables; ~name leaves one out"]
    filter_vars: Annotated[
        Literal["like", "regex"] | None,
        "match var_names as substrings ('like') or patterns ('regex')",
    ]
    coords: Annotated[Options | None, "judge only these labels of a dimension"]
    circular: Annotated[
        Mapping[str, float | None] | Iterable[str] | None,
        "the period of each variable that is an angle; a list of names means 2π",
    ]
    progress: Annotated[bool | str | os.PathLike[str] | IO[str] | None, "show the live status"]
    plugins: Annotated[Any, "modules or objects to use as plugins for this run"]
    minAfactor: Threshold
    maxArchange: Threshold | Options
    maxGR: Threshold
    minTz: Threshold
    maxRhat: Threshold
    minBulkESS: Threshold
    minTailESS: Threshold
    maxTailError: Threshold
    maxDrift: Threshold
    maxSpreadDrift: Threshold
    maxError: Threshold
    maxMCSE: Threshold | Options
    maxTauGrowth: Threshold
    maxNestedRhat: Threshold | Options
    maxDivergences: Threshold
    minBFMI: Threshold


def _described() -> dict[str, tuple[Any, str, Any]]:
    """Each keyword's type, meaning and default."""
    criteria = {criterion.name: criterion for criterion in chainstop_criteria()}
    described: dict[str, Any] = {}
    for name, hint in Keywords.__annotations__.items():
        if criterion := criteria.get(name):
            default = as_usual(criterion).threshold if criterion.default else False
            described[name] = hint, criterion.description, default
        else:
            described[name] = (*get_args(hint), None)[:3]
    return described


_DESCRIBED = _described()
#: Every setting that is not a criterion's name, with a line of help.
SETTINGS = {
    name: meaning
    for name, (_, meaning, _) in _DESCRIBED.items()
    if hasattr(Keywords.__annotations__[name], "__metadata__")
}


def _with_settings(entry: EntryPoint) -> EntryPoint:
    """List the settings in the signature and the docstring of a function or class that takes them.

    It still receives them in its ``**settings``, with any other spelling and plugins' criteria.
    """
    function: Any = entry.__init__ if inspect.isclass(entry) else entry
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    added = {name: row for name, row in _DESCRIBED.items() if name not in signature.parameters}
    keywords = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=default, annotation=_written(hint))
        for name, (hint, _, default) in added.items()
    ]
    function.__signature__ = signature.replace(parameters=[*own, *keywords, rest])
    lines = [
        textwrap.fill(f"{name}: {meaning}.", 92, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, (_, meaning, _) in added.items()
    ]
    entry.__doc__ = "\n".join(
        [
            inspect.cleandoc(entry.__doc__ or ""),
            "\nSettings:",
            *lines,
            "\n    A number sets a criterion's threshold, True turns it on, and None or False off.",
        ]
    )
    return entry


def _written(hint: Any) -> str:
    return re.sub(r"[\w.]+\.", "", inspect.formatannotation(hint)).replace("NoneType", "None")


MYPY = False
if MYPY:
    # mypy lacks extra_items, and would refuse a sampler's own keywords and plugins' criteria.
    def shows_settings(entry: Callable[..., Result]) -> Callable[..., Result]: ...

    # It ignores a class's decorators, so a class marks its __init__ with this as well.
    takes_any_setting = shows_settings
else:
    shows_settings = _with_settings

    def takes_any_setting(init: EntryPoint) -> EntryPoint:
        return init


_CAPS = "maxdraws draws cap maxsteps nsteps steps iterations maxiter maxsamples numsamples"
#: What other libraries call our settings.
_ALSO_CALLED = {
    "burn": "burnin nburn discard warmup",
    "every": "checkevery checkinterval interval ncheck",
    "max_time": "timeout timelimit maxseconds",
    "progress": "verbose progressbar quiet",
    "consecutive": "streak patience",
    "var_names": "vars variables params parameters",
    "circular": "angles periodic periods circvarnames",
    "maxError": "precision accuracy tolerance",
    "maxGR": "gelmanrubin psrf",
    "minBulkESS": "neff minneff targetess",
    "minAfactor": "tau tol autocorr",
    "max_draws": _CAPS,
    "draws": _CAPS,
}
_OF_SAMPLERS = {*_CAPS.split(), "tune", "chains", "cores", "targetaccept", "randomseed", "thin"}


def hint_for(name: str, known: Collection[str]) -> str:
    """A sentence that leads from an unknown keyword to what was probably meant."""
    key = canonical(name)
    for meant, others in _ALSO_CALLED.items():
        if meant in known and key in others.split():
            return f" Did you mean {meant!r}?"
    if key in _CAPS.split():
        return " The cap on draws is the sampler's, as in pm.sample(draws=20_000, callback=stop)."
    if key in _OF_SAMPLERS:
        return " It is not ours: give it to the sampler."
    return suggest(name, known)
