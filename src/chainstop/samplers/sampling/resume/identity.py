"""Refusing draws that come from another model, or from other data."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from chainstop.errors import InputError
from chainstop.samplers.sampling.resume.earlier import Earlier
from chainstop.samplers.sampling.resume.evaluating import Block, Evaluator, at_draws, spread
from chainstop.wording import count, listing, number, plain

#: Draws of each chain at which the model is evaluated, and at which energies are averaged.
_PROBES, _ENERGY_PROBES = 4, 25
#: A stored log density or deterministic may be off by this much, for each of these precisions.
_TOLERANCE = {"float64": 1e-7, "float32": 1e-3}
#: Run through PyMC, these have recorded ``lp`` with either sign.
_EITHER_SIGN = {"numpyro", "blackjax"}
_CAUSES = ", so a prior, a transform, the likelihood or some unstored data has changed."


def require_same(model: Any, earlier: Earlier) -> Evaluator:
    """Raise an `InputError` that says what differs, unless `earlier` is a run of `model`.

    Returns:
        An evaluator that has reproduced the run's own values.
    """
    _refuse([*_variables(model, earlier)] or [*_data(model, earlier), *_labels(model, earlier)])
    try:
        if not [*_values(evaluator := Evaluator(model), earlier)]:
            return evaluator
    except Exception:  # some operations exist only in compiled form
        pass
    # The interpreter lacks the rewrites that keep a log density accurate, so it cannot convict.
    _refuse([*_values(evaluator := Evaluator(model, None), earlier)])
    return evaluator


def _refuse(differences: list[str]) -> None:
    if differences:
        raise InputError(plain(" ".join(["This model cannot resume that run.", *differences])))


def _variables(model: Any, earlier: Earlier) -> Iterator[str]:
    stored, lengths = earlier.draws.posterior, model.eval_rv_shapes()
    if missing := [rv.name for rv in model.free_RVs if rv.name not in stored]:
        yield (
            f"The run lacks the model's free {listing(missing)}. Either it is another model's, or "
            "not every free variable was stored (var_names=), and so its chains cannot go on."
        )
    known = {each.name for each in (*model.unobserved_RVs, *model.value_vars)}
    if extra := [name for name in stored if name not in known]:
        yield (
            f"The run has {listing(extra)}, which the model does not. If that was added after "
            "sampling, drop it from the posterior first."
        )
    for rv in model.free_RVs:
        if rv.name not in stored:
            continue
        array, shape = stored[rv.name], tuple(map(int, lengths[rv.name]))
        if array.shape[2:] != shape:
            yield f"{rv.name} has shape {array.shape[2:]} in the run, but {shape} in the model."
        elif np.dtype(rv.dtype).kind != "f" and np.any(array != np.round(array)):
            yield f"{rv.name} is continuous in the run, but discrete in the model."
        elif np.dtype(rv.dtype).kind == "f" and array.dtype.kind != "f":
            yield f"{rv.name} is discrete in the run, but continuous in the model."
    if trees := [rv.name for rv in model.free_RVs if "BART" in type(rv.owner.op).__name__]:
        yield f"The trees of {listing(trees)} are not among the draws, so its chains cannot go on."


def _data(model: Any, earlier: Earlier) -> Iterator[str]:
    from pymc.backends.arviz import find_constants, find_observations

    observed = earlier.groups.get("observed_data")
    if observed is not None and observed.data_vars:
        names = [rv.name for rv in model.observed_RVs]
        if gone := [name for name in observed.data_vars if name not in names]:
            yield f"The run observed {listing(gone)}, which the model does not."
        if new := [name for name in find_observations(model) if name not in observed.variables]:
            yield f"The model observes {listing(new)}, which the run did not."
    for kind, find in (("observed", find_observations), ("constant", find_constants)):
        group = earlier.groups.get(f"{kind}_data")
        if group is None:
            continue
        for name, values in find(model).items():
            if name in group.data_vars and (how := _change(group[name].values, values)):
                yield f"The {kind} data {name} {how}."


def _change(stored: Any, values: Any) -> str:
    """How the model's `values` differ from the `stored` ones, or an empty string."""
    now = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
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


def _labels(model: Any, earlier: Earlier) -> Iterator[str]:
    """Only names are compared: dates and tuples come back from a file in other forms."""
    for dim, labels in model.coords.items():
        stored = earlier.draws.coords.get(dim)
        if stored is None or labels is None:
            continue
        if all(isinstance(label, str) for label in (*stored, *labels)) and [*stored] != [*labels]:
            yield f"The labels of {dim} were {listing(stored)}, but are now {listing(labels)}."


def _values(evaluator: Evaluator, earlier: Earlier) -> Iterator[str]:
    """What the model makes of some draws, where that is not what the run recorded.

    Rounding can spoil a draw beside a bound, so it takes most of them to show a difference.
    """
    model, draws = evaluator.model, earlier.draws
    probes = spread(draws.length, _PROBES)
    stored = at_draws(draws.posterior, probes)
    points = evaluator.unconstrained(stored)
    single = any(array.dtype == np.float32 for array in (*stored.values(), *points.values()))
    tolerance = _TOLERANCE["float32" if single else "float64"]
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
    lp = evaluator.log_density(points)
    if np.mean(np.isfinite(lp)) <= 0.5:
        outside = _outside(model, points)
        yield f"The run's draws{outside and ' of '}{outside} are impossible under this model."
    elif np.array_equal(lp, evaluator.log_density(points), equal_nan=True):
        recorded = earlier.statistic("lp")
        # Among several step methods PyMC records it only for the last, and leaves zeros.
        if recorded is not None and recorded[:, probes, -1].any():
            yield from _density(recorded[:, probes, -1], lp, earlier, tolerance)
        elif earlier.library == "pymc" and not _by_other_pymc(earlier):
            yield from _energy(evaluator, earlier)


def _mostly_differ(was: Any, now: Any, tolerance: float) -> bool:
    if was.shape != now.shape:
        return True
    was, now = (np.asarray(x, float).reshape(*x.shape[:2], -1) for x in (was, now))
    size = np.max(np.abs(was), initial=0, where=np.isfinite(was))
    # Wide enough for a solver, whose result depends on how it was compiled.
    close = np.isclose(now, was, rtol=0, atol=np.sqrt(tolerance) * size / 10, equal_nan=True)
    return bool(np.mean(close.all(axis=-1)) < 0.5)


def _outside(model: Any, points: Block) -> str:
    names = {value.name: rv.name for rv, value in model.rvs_to_values.items()}
    return listing([names[name] for name, x in points.items() if not np.isfinite(x).all()])


def _density(was: Any, now: Any, earlier: Earlier, tolerance: float) -> Iterator[str]:
    usable = np.isfinite(now) & np.isfinite(was) & (was != 0)
    was, now = was[usable], now[usable]
    if not was.size:
        return
    if earlier.library in _EITHER_SIGN:
        was = np.copysign(was, now)
    gap = now - was
    if _by_other_pymc(earlier):  # whose normalising constants may not be this one's
        gap = gap - np.median(gap)
    if np.mean(np.abs(gap) > tolerance * (100 + np.abs(was))) > 0.5:
        at = np.argmax(np.abs(gap))
        yield (
            f"A draw whose log density was {number(was[at], now[at])} in the run has "
            f"{number(now[at], was[at])} in this model{_CAUSES}"
        )


def _energy(evaluator: Evaluator, earlier: Earlier) -> Iterator[str]:
    """A coarser sign than ``lp``, for NUTS among other step methods.

    Its energy is the kinetic energy, a half for each of its coordinates on average, less the log
    density. The other methods then change the log density, but by nothing on average.
    """
    energy, draws = earlier.statistic("energy"), earlier.draws
    probes = draws.length // 2 + spread(draws.length - draws.length // 2, _ENERGY_PROBES)
    if energy is None or "tree_depth" not in draws.sample_stats or len(probes) < _ENERGY_PROBES:
        return
    points = evaluator.unconstrained(at_draws(draws.posterior, probes))
    kinetic = energy[:, probes, 0] + evaluator.log_density(points)
    coordinates = sum(x[0, 0].size for x in points.values() if x.dtype.kind == "f")
    if not np.isfinite(kinetic).all():
        return
    mean = kinetic.mean()
    excess = mean - np.clip(mean, 0.5, coordinates / 2)
    if abs(excess) > 0.25 + 7 * kinetic.std() / np.sqrt(kinetic.size):
        yield (
            f"The log density of the run's draws is about {abs(excess):.2g} or more "
            f"{'higher' if excess > 0 else 'lower'} in this model than its energies show{_CAUSES}"
        )


def _by_other_pymc(earlier: Earlier) -> bool:
    import pymc

    return any(
        group.attrs.get("inference_library") == "pymc"
        and group.attrs.get("inference_library_version", pymc.__version__) != pymc.__version__
        for group in earlier.groups.values()
    )
