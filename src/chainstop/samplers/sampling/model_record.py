"""A record of a model as plain data, and what differs between a model and such a record."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from chainstop.samplers.protocol import Arrays, at_draws, length_of
from chainstop.samplers.pymc.data import dense_data
from chainstop.samplers.sampling.evaluator import Evaluator, spread
from chainstop.wording import listing

#: Draws of each chain at which the model is evaluated.
PROBES = 4
CAUSES = ", so a prior, a transform, the likelihood or some unstored data has changed."
CANNOT_TELL = "chainstop cannot tell whether the earlier draws are of this very model: {}."
#: The most draws that a record holds.
_RECORDED = 8
#: Each of those is also moved this many times as far from their mean.
_STRETCHES = (-4.0, 4.0)
#: Data that were computed on another machine may differ by this much, relative to their size.
_ROUNDING = 1e-12


def record_model(evaluator: Evaluator, values: Arrays, *, tuned: bool) -> dict[str, Any]:
    """Plain data by which `require_same_model` will know this model again.

    Args:
        values: Some draws of the free variables, on either scale.
        tuned: Whether they are past warm-up. Points beyond them are then tried too, since a bound
            that is moved leaves the density the same at every draw.
    """
    import pymc

    probes = spread(length_of(values), PROBES)
    drawn = evaluator.unconstrained(at_draws(values, probes))
    drawn = {name: np.concatenate(x.swapaxes(0, 1))[-_RECORDED:] for name, x in drawn.items()}
    points = {name: x[None] for name, x in drawn.items()}
    terms = _term_sums(evaluator, points)
    again = _term_sums(evaluator, points)
    # A term that is itself random, as of a minibatch, never comes out the same.
    random = [
        name for name in terms if not np.array_equal(terms[name], again[name], equal_nan=True)
    ]
    if tuned:
        with suppress(Exception):  # a solver may fail so far out
            more = {name: _with_far_points(x)[None] for name, x in drawn.items()}
            terms = _term_sums(evaluator, more)
            points = more
    return {
        "pymc": pymc.__version__,
        "points": {name: x.tolist() for name, x in points.items()},
        "terms": {name: None if name in random else x.tolist() for name, x in terms.items()},
        "digests": _digests(evaluator.model),
    }


def changed_data(model: Any, record: Mapping[str, Any]) -> Iterator[str]:
    """Yield the data and the labels whose digests differ from the `record`."""
    then = record["digests"]
    now = _digests(model)
    for kind in ("observed data", "constant data", "labels"):
        both = [name for name in now[kind] if name in then[kind]]
        if changed := [name for name in both if not _same(then[kind][name], now[kind][name])]:
            yield f"The {kind} of {listing(changed)} differ."


def changed_terms(
    evaluator: Evaluator, record: Mapping[str, Any], tolerance: float, notes: list[str]
) -> Iterator[str]:
    """Yield the terms of the log density that differ from the `record`, at the very same points."""
    import pymc

    upgraded = record["pymc"] != pymc.__version__
    points = record["points"]
    if changed := sorted({value.name for value in evaluator.model.value_vars} ^ points.keys()):
        yield f"The free variables or their transforms differ in {listing(changed)}."
        return
    now = _term_sums(evaluator, {name: np.array(x) for name, x in points.items()})
    differing = sorted(now.keys() ^ record["terms"].keys())
    for name, stored in record["terms"].items():
        if stored is None or name not in now:
            continue
        was = np.array(stored)
        finite = np.isfinite(was) & np.isfinite(now[name])
        gap = now[name][finite] - was[finite]
        allowed = tolerance * (100 + np.abs(was[finite]))
        # Another release may have other normalising constants.
        if upgraded and gap.size > 1 and np.all(np.abs(gap) > allowed):
            gap = gap - np.median(gap)
            notes.append(CANNOT_TELL.format(f"PyMC has changed, and so has a constant of {name}"))
        misses = np.abs(gap) / allowed
        most_miss = 2 * np.sum(misses > 1) > misses.size
        support_differs = np.any(np.isfinite(was) != np.isfinite(now[name]))
        if most_miss or np.any(misses > 1e3) or support_differs:
            differing.append(name)
    if differing:
        yield f"The log density of {listing(differing)} is not what it was{CAUSES}"


def model_data(model: Any) -> dict[str, Arrays]:
    """The model's "observed data" and "constant data", as dense arrays by name."""
    return {group.replace("_", " "): arrays for group, arrays in dense_data(model).items()}


def _with_far_points(x: Any) -> Any:
    """The draws `x`, and then a copy for each of `_STRETCHES`. Discrete ones are not moved."""
    mean = x.mean(axis=0)
    parts = [x]
    for stretch in _STRETCHES:
        if x.dtype.kind == "f":
            parts.append(mean + stretch * (x - mean))
        else:
            parts.append(x)
    return np.concatenate(parts)


def _digests(model: Any) -> dict[str, Any]:
    """A digest of each array of data and of each dimension's labels, and the variables' names."""
    digests: dict[str, Any] = {}
    for kind, arrays in model_data(model).items():
        digests[kind] = {name: _digest(x.shape, x) for name, x in arrays.items()}
    labels = {dim: [str(label) for label in values or ()] for dim, values in model.coords.items()}
    digests["labels"] = {dim: _digest(texts) for dim, texts in labels.items()}
    digests["names"] = list(model.named_vars)
    return digests


def _digest(exact: Any, values: Any = ()) -> list[Any]:
    """A hash of what must match `exact`ly, a weighted sum of the `values`, and that sum's scale."""
    flat = np.ravel(values).astype(float)
    odd = [np.flatnonzero(test(flat)).tolist() for test in (np.isnan, np.isposinf, np.isneginf)]
    text = hashlib.sha256(repr((exact, odd)).encode(errors="replace")).hexdigest()[:16]
    terms = (flat * _weights(flat.size))[np.isfinite(flat)]
    return [text, float(terms.sum()), float(np.abs(terms).sum())]


def _same(then: list[Any], now: list[Any]) -> bool:
    """Whether two digests agree, to within rounding."""
    old_hash, old_sum, scale = then
    new_hash, new_sum, _ = now
    return bool(old_hash == new_hash and abs(old_sum - new_sum) <= _ROUNDING * scale)


def _weights(size: int) -> Any:
    """Fixed weights, which make a sum depend on the order of its elements."""
    return np.random.RandomState(0).uniform(0.5, 1, size)


def _term_sums(evaluator: Evaluator, points: Arrays) -> Arrays:
    """A weighted sum of each term's elements, at each of one chain's `points`."""
    terms = {name: x[0].reshape(x.shape[1], -1) for name, x in evaluator.terms(points).items()}
    with np.errstate(all="ignore"):
        return {name: (x * _weights(x.shape[1])).sum(axis=1) for name, x in terms.items()}
