"""Whether a previous run is of this model and these data, for ``resume=`` and checkpoints alike.

The model is asked, and not its graph: it is evaluated at stored draws, and compared with what the
run recorded there. That sees priors, transforms, data and a user's own ``Op``, and survives a
rebuild of the model and an upgrade of PyMC.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.errors import InputError, describe
from chainstop.samplers.protocol import at_draws
from chainstop.samplers.sampling.evaluator import Evaluator, spread
from chainstop.samplers.sampling.model_record import (
    CANNOT_TELL,
    CAUSES,
    PROBES,
    changed_data,
    changed_terms,
    model_data,
)
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.wording import count, listing, number

#: Draws of each chain at which energies are averaged.
_ENERGY_PROBES = 25
#: A stored log density or deterministic may be off by this much, for each of these precisions.
_TOLERANCE = {"float64": 1e-7, "float32": 1e-3}


def require_same_model(evaluator: Evaluator, previous: PreviousRun) -> list[str]:
    """Raise an `InputError` that says what differs, unless `previous` is a run of this model.

    Returns:
        Notes for the report, on whatever the run does not show.
    """
    model = evaluator.model
    notes: list[str] = []
    found = [*_variables(evaluator, previous)] or [*_stored_data(model, previous)]
    if not found and previous.model:
        found = [*changed_data(model, previous.model)]
    for check in () if found else (_recorded_terms, _values):
        # The interpreter lacks some operations, and the rewrites that keep a log density accurate.
        # The record and the sampler need not have used the same way, so each check may take either.
        for attempt in ("interpreted", "compiled"):
            if attempt == "compiled":
                evaluator.compile()
            remarks: list[str] = []
            try:
                said = [*check(evaluator, previous, remarks)]
            except Exception as error:
                said = [f"The model cannot be evaluated at the run's draws ({describe(error)})."]
            if not said:
                break
        found, notes = list(dict.fromkeys(found + said)), notes + remarks
    if found and previous.checkpoint:
        raise other_run(previous.checkpoint, "another model, or other data", found)
    if found and previous.draws and previous.draws.interface == "bambi":
        raise InputError(
            "Bambi changes the draws after sampling, so what its fit returns cannot be resumed. "
            'Give fit checkpoint="fit.ckpt" inside `with chainstop.Stop():`. The same call with a '
            "larger draws= then goes on from that folder."
        )
    if found:
        raise InputError(" ".join(["This model cannot resume that run.", *found]))
    known = previous.model["digests"]["names"] if previous.model else model.named_vars
    if added := [each.name for each in model.deterministics if each.name not in known]:
        notes.append(f"The run does not store {listing(added)}, which the model has gained.")
    return notes


def other_run(folder: Path, subject: str, evidence: list[str]) -> InputError:
    """The error for a checkpoint that is not this run's."""
    return InputError(
        f"The checkpoint {folder} is of {subject}. {' '.join(evidence)} It was left as it is. "
        "To start afresh, delete it or give checkpoint= a new path."
    )


def bart_variables(model: Any) -> list[str]:
    """The free variables whose trees no draw holds, so that their chains cannot be continued."""
    return [rv.name for rv in model.free_RVs if "BART" in type(rv.owner.op).__name__]


def _variables(evaluator: Evaluator, previous: PreviousRun) -> Iterator[str]:
    model, stored = evaluator.model, previous.values
    lengths = model.eval_rv_shapes()
    if not evaluator.can_place(stored) and not (previous.checkpoint and _was_narrowed(previous)):
        missing = [rv.name for rv in model.free_RVs if rv.name not in stored]
        yield (
            f"The run lacks the model's free {listing(missing)}. Either it is another model's, or "
            "not every free variable was stored (var_names=), and so its chains cannot go on."
        )
    known = {each.name for each in (*model.unobserved_RVs, *model.value_vars)}
    if extra := [name for name in previous.variables if name not in known]:
        yield (
            f"The run has {listing(extra)}, which the model does not. If that was added after "
            "sampling, drop it from the posterior first."
        )
    for rv in (rv for rv in model.free_RVs if rv.name in stored):
        array, shape = stored[rv.name], tuple(map(int, lengths[rv.name]))
        if array.shape[2:] != shape:
            yield f"{rv.name} has shape {array.shape[2:]} in the run, but {shape} in the model."
        elif np.dtype(rv.dtype).kind != "f" and np.any(array != np.round(array)):
            yield f"{rv.name} is continuous in the run, but discrete in the model."
        elif np.dtype(rv.dtype).kind == "f" and array.dtype.kind != "f":
            yield f"{rv.name} is discrete in the run, but continuous in the model."
    if trees := bart_variables(model):
        yield f"The trees of {listing(trees)} are not among the draws, so its chains cannot go on."


def _was_narrowed(previous: PreviousRun) -> bool:
    """Whether ``var_names`` left free variables out of a checkpoint, as format 1 allowed."""
    assert previous.rows
    return previous.options.get("var_names") is not None and not previous.rows.unconstrained


def _stored_data(model: Any, previous: PreviousRun) -> Iterator[str]:
    observed, data = previous.groups.get("observed_data"), model_data(model)
    if observed is not None and observed.data_vars:
        names = [rv.name for rv in model.observed_RVs]
        if gone := [name for name in observed.data_vars if name not in names]:
            yield f"The run observed {listing(gone)}, which the model does not."
        if new := [name for name in data["observed data"] if name not in observed.variables]:
            yield f"The model observes {listing(new)}, which the run did not."
    for kind, arrays in data.items():
        group = previous.groups.get(kind.replace(" ", "_"))
        for name in arrays.keys() & getattr(group, "data_vars", {}).keys():
            if how := _change(group[name].values, arrays[name]):  # type: ignore[index]
                yield f"The {kind} {name} {how}."
    # Only names are compared here: dates and tuples come back from a file in other forms.
    for dim, labels in model.coords.items() if previous.draws else ():
        stored = previous.draws.coords.get(dim)  # type: ignore[union-attr]
        if stored is None or labels is None:
            continue
        if all(isinstance(label, str) for label in (*stored, *labels)) and [*stored] != [*labels]:
            yield f"The labels of {dim} were {listing(stored)}, but are now {listing(labels)}."


def _change(stored: Any, now: Any) -> str:
    """How the model's data differ `now` from the `stored` ones, or an empty string."""
    if stored.dtype.kind not in "biuf":
        return ""
    if stored.squeeze().shape != now.squeeze().shape:  # ArviZ 0 gives a scalar one dimension
        return f"had shape {stored.shape} in the run, but now have {now.shape}"
    was = stored.reshape(now.shape)
    rounding = 1e-6 if np.float32 in (was.dtype, now.dtype) else 1e-12
    differ = ~np.isclose(was, now, rtol=rounding, atol=0, equal_nan=True)
    if not differ.any():
        return ""
    at = np.unravel_index(np.argmax(differ), now.shape)
    where = f"[{', '.join(map(str, at))}]" if at else "it"
    return (
        f"differ in {differ.sum():,} of {count(now.size, 'value')}: {where} was "
        f"{number(float(was[at]), float(now[at]))} and is now "
        f"{number(float(now[at]), float(was[at]))}"
    )


def _tolerance(previous: PreviousRun) -> float:
    single = any(x.dtype == np.float32 for x in previous.values.values())
    return _TOLERANCE["float32" if single else "float64"]


def _recorded_terms(evaluator: Evaluator, previous: PreviousRun, notes: list[str]) -> Iterator[str]:
    if previous.model:
        yield from changed_terms(evaluator, previous.model, _tolerance(previous), notes)


def _values(evaluator: Evaluator, previous: PreviousRun, notes: list[str]) -> Iterator[str]:
    """What the model makes of some draws, where that is not what the run recorded."""
    model, tolerance = evaluator.model, _tolerance(previous)
    if not evaluator.can_place(previous.values):
        notes += [] if previous.model else [CANNOT_TELL.format("they lack a free variable")]
        return
    probes = spread(next(iter(previous.values.values())).shape[1], PROBES)
    stored = at_draws(previous.values, probes)
    points = evaluator.unconstrained(stored)
    if names := [each.name for each in model.deterministics if each.name in stored]:
        now, again = (evaluator.deterministics(names, points) for _ in range(2))
        changed = [
            name
            for name in names
            # One that is itself random never comes out the same.
            if np.array_equal(now[name], again[name], equal_nan=True)
            and _mostly_differ(stored[name], now[name], tolerance)
        ]
        if changed:
            yield f"From the run's draws, the model computes other values of {listing(changed)}."
    # Rounding can spoil a draw beside a bound, so it takes most of them to show a difference.
    lp, recorded = evaluator.log_density(points), previous.statistic("lp")
    if np.mean(np.isfinite(lp)) <= 0.5:
        owners = {value.name: rv.name for rv, value in model.rvs_to_values.items()}
        outside = listing([owners[name] for name, x in points.items() if not np.isfinite(x).all()])
        yield f"The run's draws{outside and ' of '}{outside} are impossible under this model."
    elif not np.array_equal(lp, evaluator.log_density(points), equal_nan=True):
        notes.append(CANNOT_TELL.format("its log density is itself random"))
    # Among several step methods PyMC records it only for the last, and leaves zeros.
    elif recorded is not None and recorded[:, probes, -1].any():
        yield from _density(recorded[:, probes, -1], lp, previous, tolerance)
    elif not previous.model:
        notes.append(CANNOT_TELL.format("they do not record their log density"))
        if previous.draws and previous.sampler == "pymc" and not _by_other_pymc(previous):
            yield from _energy(evaluator, previous)


def _mostly_differ(was: Any, now: Any, tolerance: float) -> bool:
    if was.shape != now.shape:
        return True
    was, now = (np.asarray(x, float).reshape(*x.shape[:2], -1) for x in (was, now))
    size = np.max(np.abs(was), initial=0, where=np.isfinite(was))
    # Wide enough for a solver, whose result depends on how it was compiled.
    close = np.isclose(now, was, rtol=0, atol=np.sqrt(tolerance) * size / 10, equal_nan=True)
    return bool(np.mean(close.all(axis=-1)) < 0.5)


def _density(was: Any, now: Any, previous: PreviousRun, tolerance: float) -> Iterator[str]:
    usable = np.isfinite(now) & np.isfinite(was) & (was != 0)
    was, now = was[usable], now[usable]
    if not was.size:
        return
    if previous.sampler in ("numpyro", "blackjax"):  # PyMC has recorded theirs with either sign
        was = np.copysign(was, now)
    gap = now - was
    if _by_other_pymc(previous):  # whose normalising constants may not be this one's
        gap = gap - np.median(gap)
    if np.mean(np.abs(gap) > tolerance * (100 + np.abs(was))) > 0.5:
        at = np.argmax(np.abs(gap))
        yield (
            f"A draw whose log density was {number(was[at], now[at])} in the run has "
            f"{number(now[at], was[at])} in this model{CAUSES}"
        )


def _energy(evaluator: Evaluator, previous: PreviousRun) -> Iterator[str]:
    """A coarser sign than ``lp``, for NUTS among other step methods.

    Its energy is the kinetic energy, a half for each of its coordinates on average, less the log
    density. The other methods then change the log density, but by nothing on average.
    """
    energy, draws = previous.statistic("energy"), previous.draws
    assert draws
    probes = draws.length // 2 + spread(draws.length - draws.length // 2, _ENERGY_PROBES)
    if energy is None or "tree_depth" not in draws.sample_stats or len(probes) < _ENERGY_PROBES:
        return
    points = evaluator.unconstrained(at_draws(previous.values, probes))
    kinetic = energy[:, probes, 0] + evaluator.log_density(points)
    coordinates = sum(x[0, 0].size for x in points.values() if x.dtype.kind == "f")
    if not np.isfinite(kinetic).all():
        return
    mean = kinetic.mean()
    excess = mean - np.clip(mean, 0.5, coordinates / 2)
    if abs(excess) > 0.25 + 7 * kinetic.std() / np.sqrt(kinetic.size):
        yield (
            f"The log density of the run's draws is about {abs(excess):.2g} or more "
            f"{'higher' if excess > 0 else 'lower'} in this model than its energies show{CAUSES}"
        )


def _by_other_pymc(previous: PreviousRun) -> bool:
    import pymc

    makers = [group.attrs for group in previous.groups.values()]
    releases = {
        a.get("inference_library_version") for a in makers if a.get("inference_library") == "pymc"
    }
    releases.add(previous.model["pymc"] if previous.model else None)
    return bool(releases - {None, pymc.__version__})
