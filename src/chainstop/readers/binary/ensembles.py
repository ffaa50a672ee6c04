"""The HDF5 files of emcee's backend and of RadVel, which both store (step, walker, parameter)."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.hdf5 import datasets, members
from chainstop.draws.lazy import arranged, selected
from chainstop.readers import limits
from chainstop.readers.binary import hdf5
from chainstop.readers.joining import joined
from chainstop.readers.lengths import noted, without_padding
from chainstop.readers.reader import NoDrawsYet
from chainstop.wording import listing

_DEFAULT_GROUP = "mcmc"
_ATTEMPTS = 5


def _ensemble(path: Path, chain: Any, log_prob: Any, steps: int, ensembles: int) -> Draws:
    """Read the first `steps` of one of a run's `ensembles`, with ArviZ's names."""
    if steps < 1:
        raise NoDrawsYet("There are no draws yet.")
    _, count, parameters = chain.shape
    limits.check_declared([(count, steps, parameters)])
    small = steps * count * parameters * chain.dtype.itemsize <= limits.EAGER_BYTES // ensembles

    def held(dataset: Any) -> Any:
        return dataset[:steps] if small else selected(hdf5.unread(path, dataset), slice(steps))

    fits = log_prob is not None and log_prob.shape[1:] == (count,) and len(log_prob) >= steps
    stats, values = {"lp": arranged(held(log_prob), (1, 0))} if fits else {}, held(chain)
    each = (selected(values, slice(None), slice(None), slice(i, i + 1)) for i in range(parameters))
    posterior = {f"var_{i}": arranged(parameter, (1, 0)) for i, parameter in enumerate(each)}
    ensemble = np.zeros(count, dtype=int)
    return Draws(posterior, stats, ensemble=ensemble, free=frozenset(posterior), auto_burn=True)


def emcee_groups(group: Any, depth: int = 3) -> dict[str, Any]:
    """Find the groups that emcee wrote."""
    found = {}
    for name, child in members(group, "Group").items():
        if "nwalkers" in child.attrs and "ndim" in child.attrs:
            found[name] = child
        elif depth > 1:
            found |= {f"{name}/{k}": v for k, v in emcee_groups(child, depth - 1).items()}
    return found


def _read_groups(path: Path, files: int, file: Any) -> Draws:
    groups, notes = emcee_groups(file), []
    full = [name for name, group in groups.items() if group.attrs.get("iteration")]
    wanted = [_DEFAULT_GROUP] if _DEFAULT_GROUP in groups else groups
    if full and (empty := [name for name in wanted if name not in full]):
        # The full group may be a burn-in or an earlier run, so it does not stand in.
        raise NoDrawsYet(
            f"There are no draws yet in the group {listing(empty)}, but there are in "
            f"{listing(full)}. To judge that, copy it to a file of its own: "
            f"h5copy -p -i {path.name} -o run.h5 -s {full[0]} -d {_DEFAULT_GROUP}"
        )
    if len(groups) > 1 and _DEFAULT_GROUP in groups:
        others = listing([name for name in groups if name != _DEFAULT_GROUP])
        notes.append(f"Only the group {_DEFAULT_GROUP} of {path.name} was judged, not {others}.")
        groups = {_DEFAULT_GROUP: groups[_DEFAULT_GROUP]}
    elif len(groups) > 1:
        notes.append(f"The groups {listing(list(groups))} were taken as ensembles of one run.")
    parts = {}
    for name, group in groups.items():
        held, steps = datasets(group), int(group.attrs["iteration"])
        chain = held["chain"]
        if steps > len(chain):
            raise ValueError(f"it records {steps:,} steps but holds {len(chain):,}")
        part = _ensemble(path, chain, held.get("log_prob"), steps, files * len(groups))
        parts[f"{path} ({name})"] = part
    return noted(replace(joined(parts), library="emcee"), *notes)


def read_emcee(path: Path, files: int) -> Draws:
    read = partial(_read_groups, path, files)
    draws = hdf5.reading(path, read)
    # Without a lock, a read that overlaps a write can see zeros for rows that the file's index
    # does not show yet. A later read would disagree with it.
    for _ in range(_ATTEMPTS):
        if not hdf5.is_recent(path) or _continues(draws, later := hdf5.reading(path, read)):
            return without_padding(draws)
        draws = later
    raise NoDrawsYet("The file changed under every attempt to read it.")


def _continues(earlier: Draws, later: Draws) -> bool:
    if later.length < earlier.length:
        return False
    ours, theirs = ({**d.posterior, **d.sample_stats} for d in (earlier, later))
    return ours.keys() == theirs.keys() and all(
        np.array_equal(array, theirs[name][:, : earlier.length], equal_nan=True)
        for name, array in ours.items()
        if isinstance(array, np.ndarray)
    )


def radvel_numbers(file: Any) -> list[int]:
    found = (re.fullmatch(r"([0-9]+)_chain", name) for name in members(file, "Dataset"))
    return sorted(int(match[1]) for match in found if match)


def read_radvel(path: Path, files: int) -> Draws:
    def read(file: Any) -> Draws:
        numbers, held, parts = radvel_numbers(file), datasets(file), {}
        for number in numbers:
            chain, log_prob = held[f"{number}_chain"], held.get(f"{number}_log_prob")
            part = _ensemble(path, chain, log_prob, len(chain), files * len(numbers))
            parts[f"{path} ({number}_chain)"] = part
        # RadVel empties its samplers when it cuts the burn-in, and then records how much that was.
        burned = "burned" in held and bool(np.ravel(held["burned"])[0])
        return replace(joined(parts), auto_burn=not burned, earliest_stop=0 if burned else None)

    return without_padding(hdf5.reading(path, read))
