"""Telling whether a model is the one that a checkpoint was written for, without compiling it."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from chainstop.wording import listing

#: Data that were computed on another machine may differ by this much, relative to their size.
_ROUNDING = 1e-12
_NOT_FINITE = (np.isnan, np.isposinf, np.isneginf)
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")


def fingerprint(model: Any) -> dict[str, Any]:
    """Digests of each named variable's definition and data, and of each dimension's labels."""
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    named = set(model.named_vars.values())
    definitions = {}
    for name, variable in model.named_vars.items():
        digest = _Digest()
        digest.add_graph([variable], named - {variable})
        transform = model.rvs_to_transforms.get(variable)
        digest.add(type(transform).__name__)
        # A density of the user's own is no part of its variable's graph.
        if variable.owner and "CustomDist" in str(type(variable.owner.op).__mro__):
            with suppress(Exception):
                digest.add_graph(model.logp([variable], sum=False), named)
        definitions[name] = digest.result()
    data = {}
    for name, values in observed.items():
        digest = _Digest()
        digest.add_graph([values], set())
        data[name] = digest.result()
    labels = {}
    for dim, values in model.coords.items():
        digest = _Digest()
        digest.add([*map(str, values or ())])
        labels[dim] = digest.result()
    libraries = [import_module(name).__version__ for name in ("pymc", "pytensor")]
    return {"libraries": libraries, "definitions": definitions, "data": data, "labels": labels}


def differences(stored: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """What differs, as clauses. Another release of PyMC builds other graphs for the same model."""
    then, names = stored["definitions"].keys(), now["definitions"].keys()
    found = [
        f"{subject} {listing(sorted(extra))}"
        for subject, extra in (("it alone has", then - names), ("it lacks", names - then))
        if extra
    ]
    subjects = {"data": "the observed data", "labels": "the coords"}
    if stored["libraries"] == now["libraries"]:
        subjects["definitions"] = "the definition or values"
    for key, subject in subjects.items():
        both = [name for name in now[key] if name in stored[key]]
        if changed := [name for name in both if not _same(stored[key][name], now[key][name])]:
            found.append(f"{subject} of {listing(changed)} differ")
    return found


def _same(stored: Any, now: Any) -> bool:
    return stored[0] == now[0] and all(
        abs(a - b) <= _ROUNDING * size for (a, size), (b, _) in zip(stored[1], now[1], strict=True)
    )


class _Digest:
    """A hash of all that must be equal, and a weighted sum and size of each array of floats."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self._sums: list[tuple[float, float]] = []

    def result(self) -> tuple[str, list[tuple[float, float]]]:
        return self._hash.hexdigest()[:32], self._sums

    def add(self, value: Any) -> None:
        if hasattr(value, "tocoo"):
            sparse = value.tocoo()
            for each in (sparse.row, sparse.col, sparse.data):
                self.add(each)
        elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
            self.add(value.shape)
            flat = np.asarray(value, float).ravel()
            finite = np.isfinite(flat)
            self.add([np.flatnonzero(test(flat)).tolist() for test in _NOT_FINITE])
            if value.dtype.kind == "f":
                weights = np.random.RandomState(0).uniform(0.5, 1, flat.size) / max(flat.size, 1)
                terms = (flat * weights)[finite]
                self._sums.append((float(terms.sum()), float(np.abs(terms).sum())))
            else:
                self._hash.update(np.ascontiguousarray(value, "<i8").data)
        elif not isinstance(value, np.random.Generator | np.random.RandomState):
            self._hash.update(_ADDRESS.sub("", repr(value)).encode(errors="replace"))

    def add_graph(self, outputs: list[Any], by_name: set[Any]) -> None:
        """All that `outputs` are computed from, back to the variables that go `by_name`."""
        seen: dict[Any, int] = {}
        waiting = list(outputs)
        while waiting:
            variable = waiting.pop()
            if variable in seen:
                self.add(seen[variable])
                continue
            seen[variable] = len(seen)
            if variable in by_name:
                self.add(variable.name)
            elif variable.owner:
                op = variable.owner.op
                self.add((_name_of(op), variable.index))
                waiting += [*variable.owner.inputs, *getattr(op, "inner_outputs", ())]
            elif hasattr(variable, "get_value"):
                self.add(variable.get_value(borrow=True))
            else:
                self.add(getattr(variable, "data", None))


def _name_of(op: Any) -> str:
    """An Op's kind and parameters. Those of a user's own may be anything, such as a counter."""
    ours = type(op).__module__.partition(".")[0] in ("pymc", "pytensor")
    return f"{type(op).__name__} {op if ours else ''}"
