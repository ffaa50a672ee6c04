"""Free variables that ``var_names`` leaves out, but without which a run cannot be resumed.

They are sampled into the checkpoint, and are neither judged nor returned.
"""

from __future__ import annotations

from dataclasses import replace

from chainstop.draws.convert import group_of
from chainstop.draws.idata import set_group
from chainstop.runs.live import Run
from chainstop.samplers.sampling.choice import choose
from chainstop.samplers.sampling.request import Request


def with_free_variables(request: Request) -> tuple[Request, list[str]]:
    """`request` storing them, and the names that it would not have stored."""
    names, model, settings = request.keywords.get("var_names"), request.model, request.settings
    if names is None or (request.resume is None and choose(request).sampler == "pymc"):
        return request, []  # PyMC's samplers go on from their own state
    lacking = [rv for rv in model.free_RVs if rv.name not in names]
    keywords = {**request.keywords, "var_names": [*names, *(rv.name for rv in lacking)]}
    if request.resume is None and choose(request).sampler == "nutpie":
        # It returns those that it samples as they are, asked or not.
        lacking = [rv for rv in lacking if model.rvs_to_transforms.get(rv) is not None]
    extra, selection = [rv.name for rv in lacking], settings.selection
    if extra and selection.filter_vars is None:
        patterns = (*(selection.var_names or ()), *(f"~{name}" for name in extra))
        settings = replace(settings, selection=replace(selection, var_names=patterns))
    return replace(request, keywords=keywords, settings=settings), extra


def drop(run: Run, extra: list[str]) -> None:
    """Take those names out of what `run` returns."""
    for name in ("posterior", "warmup_posterior") if extra else ():
        if (group := group_of(run.idata, name)) is not None:
            set_group(run.idata, name, group.drop_vars(extra, errors="ignore"))
