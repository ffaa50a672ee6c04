"""Whether a previous run is of this model and these data, for ``resume=`` and checkpoints alike.

The model is asked, and not its graph: it is evaluated at stored draws, and compared with what the
run recorded there. That sees priors, transforms, data and a user's own ``Op``, and survives a
rebuild of the model and an upgrade of PyMC.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.errors import InputError, describe
from chainstop.samplers.protocol import Arrays, at_draws, length_of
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

#: Evaluates the model, yields what differs from the run, and adds to a list of notes.
_Check = Callable[[Evaluator, PreviousRun, list[str]], Iterator[str]]


def require_same_model(evaluator: Evaluator, previous: PreviousRun) -> list[str]:
    """Raise an `InputError` that says what differs, unless `previous` is a run of this model.

    Returns:
        Notes for the report, on whatever the run does not show.
    """
    model = evaluator.model
    notes: list[str] = []
    found = list(_variables(evaluator, previous))
    if not found:
        found = [*_stored_data(model, previous), *_stored_labels(model, previous)]
    if not found and previous.model:
        found = list(changed_data(model, previous.model))
    if not found:
        for check in (_recorded_terms, _values):
            found += _evaluated(check, evaluator, previous, notes)
        found = list(dict.fromkeys(found))
    if found:
        raise _refusal(previous, found)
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


def _refusal(previous: PreviousRun, found: list[str]) -> InputError:
    """The error for a run that is not of this model, in view of the differences `found`."""
    if previous.checkpoint:
        return other_run(previous.checkpoint, "another model, or other data", found)
    if previous.draws and previous.draws.interface == "bambi":
        return InputError(
            "Bambi changes the draws after sampling, so what its fit returns cannot be resumed. "
            'Give fit checkpoint="fit.ckpt" inside `with chainstop.Stop():`. The same call with a '
            "larger draws= then goes on from that folder."
        )
    return InputError(" ".join(["This model cannot resume that run.", *found]))


def _evaluated(
    check: _Check, evaluator: Evaluator, previous: PreviousRun, notes: list[str]
) -> list[str]:
    """The differences that `check` finds. If there are any, it is tried again, compiled.

    The interpreter lacks some operations, and the rewrites that keep a log density accurate. The
    record and the sampler need not have used the same way, so each check may pass by either.
    """
    found, remarks = _attempt(check, evaluator, previous)
    if found:
        evaluator.compile()
        found, remarks = _attempt(check, evaluator, previous)
    notes.extend(remarks)
    return found


def _attempt(
    check: _Check, evaluator: Evaluator, previous: PreviousRun
) -> tuple[list[str], list[str]]:
    """Run `check` once, and return its differences and its notes. An error is a difference."""
    notes: list[str] = []
    try:
        return list(check(evaluator, previous, notes)), notes
    except Exception as error:
        return [f"The model cannot be evaluated at the run's draws ({describe(error)})."], notes


def _variables(evaluator: Evaluator, previous: PreviousRun) -> Iterator[str]:
    """Yield each way in which the run's variables differ from the model's."""
    model = evaluator.model
    stored = previous.values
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
    for rv in model.free_RVs:
        if rv.name not in stored:
            continue
        array = stored[rv.name]
        shape = tuple(map(int, lengths[rv.name]))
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
    """Yield each way in which the run's groups of data differ from the model's data."""
    data = model_data(model)
    observed = previous.groups.get("observed_data")
    if observed is not None and observed.data_vars:
        names = [rv.name for rv in model.observed_RVs]
        if gone := [name for name in observed.data_vars if name not in names]:
            yield f"The run observed {listing(gone)}, which the model does not."
        if new := [name for name in data["observed data"] if name not in observed.variables]:
            yield f"The model observes {listing(new)}, which the run did not."
    for kind, arrays in data.items():
        group = previous.groups.get(kind.replace(" ", "_"))
        if group is None:
            continue
        for name in arrays.keys() & group.data_vars.keys():
            if how := _change(group[name].values, arrays[name]):
                yield f"The {kind} {name} {how}."


def _stored_labels(model: Any, previous: PreviousRun) -> Iterator[str]:
    """Yield each dimension whose labels have changed.

    Only text is compared, since dates and tuples come back from a file in other forms.
    """
    if not previous.draws:
        return
    for dim, labels in model.coords.items():
        stored = previous.draws.coords.get(dim)
        if stored is None or labels is None:
            continue
        are_text = all(isinstance(label, str) for label in (*stored, *labels))
        if are_text and list(stored) != list(labels):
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
    old, new = float(was[at]), float(now[at])
    return (
        f"differ in {differ.sum():,} of {count(now.size, 'value')}: {where} was "
        f"{number(old, new)} and is now {number(new, old)}"
    )


def _tolerance(previous: PreviousRun) -> float:
    single = any(x.dtype == np.float32 for x in previous.values.values())
    return _TOLERANCE["float32" if single else "float64"]


def _recorded_terms(evaluator: Evaluator, previous: PreviousRun, notes: list[str]) -> Iterator[str]:
    """Yield the terms of the log density that differ from the run's record of its model."""
    if previous.model:
        yield from changed_terms(evaluator, previous.model, _tolerance(previous), notes)


def _values(evaluator: Evaluator, previous: PreviousRun, notes: list[str]) -> Iterator[str]:
    """Yield what the model makes of some draws, where that is not what the run recorded."""
    if not evaluator.can_place(previous.values):
        if not previous.model:
            notes.append(CANNOT_TELL.format("they lack a free variable"))
        return
    tolerance = _tolerance(previous)
    probes = spread(length_of(previous.values), PROBES)
    stored = at_draws(previous.values, probes)
    points = evaluator.unconstrained(stored)
    if changed := _changed_deterministics(evaluator, stored, points, tolerance):
        yield f"From the run's draws, the model computes other values of {listing(changed)}."
    lp = evaluator.log_density(points)
    recorded = previous.statistic("lp")
    # Rounding can spoil a draw beside a bound, so it takes most of them to show a difference.
    if np.mean(np.isfinite(lp)) <= 0.5:
        yield _impossible(evaluator.model, points)
    elif not np.array_equal(lp, evaluator.log_density(points), equal_nan=True):
        notes.append(CANNOT_TELL.format("its log density is itself random"))
    # Among several step methods PyMC records it only for the last, and leaves zeros.
    elif recorded is not None and recorded[:, probes, -1].any():
        yield from _density(recorded[:, probes, -1], lp, previous, tolerance)
    elif not previous.model:
        notes.append(CANNOT_TELL.format("they do not record their log density"))
        if previous.draws and previous.adapter.has_plain_energy and not _by_other_pymc(previous):
            yield from _energy(evaluator, previous)


def _changed_deterministics(
    evaluator: Evaluator, stored: Arrays, points: Arrays, tolerance: float
) -> list[str]:
    """The deterministics whose `stored` values are not what the model computes at `points`."""
    names = [each.name for each in evaluator.model.deterministics if each.name in stored]
    if not names:
        return []
    now = evaluator.deterministics(names, points)
    again = evaluator.deterministics(names, points)
    # One that is itself random never comes out the same.
    fixed = [name for name in names if np.array_equal(now[name], again[name], equal_nan=True)]
    return [name for name in fixed if _mostly_differ(stored[name], now[name], tolerance)]


def _impossible(model: Any, points: Arrays) -> str:
    """Say that the draws are impossible, and name any variables that are outside their bounds."""
    owners = {value.name: rv.name for rv, value in model.rvs_to_values.items()}
    outside = [owners[name] for name, x in points.items() if not np.isfinite(x).all()]
    if outside:
        return f"The run's draws of {listing(outside)} are impossible under this model."
    return "The run's draws are impossible under this model."


def _mostly_differ(was: Any, now: Any, tolerance: float) -> bool:
    if was.shape != now.shape:
        return True
    was = np.asarray(was, float).reshape(*was.shape[:2], -1)
    now = np.asarray(now, float).reshape(was.shape)
    size = np.max(np.abs(was), initial=0, where=np.isfinite(was))
    # Wide enough for a solver, whose result depends on how it was compiled.
    close = np.isclose(now, was, rtol=0, atol=np.sqrt(tolerance) * size / 10, equal_nan=True)
    return bool(np.mean(close.all(axis=-1)) < 0.5)


def _density(was: Any, now: Any, previous: PreviousRun, tolerance: float) -> Iterator[str]:
    """Yield the worst difference, if most of the recorded log densities are not those `now`."""
    usable = np.isfinite(now) & np.isfinite(was) & (was != 0)
    was, now = was[usable], now[usable]
    if not was.size:
        return
    if previous.adapter.lp_sign_varies:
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
    """Yield a difference that NUTS's energies show, where other step methods left it no ``lp``.

    Its energy is the kinetic energy, a half for each of its coordinates on average, less the log
    density. The other methods then change the log density, but by nothing on average.
    """
    draws = previous.draws
    assert draws
    energy = previous.statistic("energy")
    half = draws.length // 2
    probes = half + spread(draws.length - half, _ENERGY_PROBES)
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
        direction = "higher" if excess > 0 else "lower"
        yield (
            f"The log density of the run's draws is about {abs(excess):.2g} or more "
            f"{direction} in this model than its energies show{CAUSES}"
        )


def _by_other_pymc(previous: PreviousRun) -> bool:
    """Whether the run, or the record of its model, was made by another release of PyMC."""
    import pymc

    releases = set()
    for group in previous.groups.values():
        if group.attrs.get("inference_library") == "pymc":
            releases.add(group.attrs.get("inference_library_version"))
    if previous.model:
        releases.add(previous.model["pymc"])
    return bool(releases - {None, pymc.__version__})
