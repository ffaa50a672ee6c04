"""CmdStan's CSV, which RStan's ``sample_file`` shares."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path, PureWindowsPath

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.names import arviz_name
from chainstop.draws.roles import Roles
from chainstop.errors import InputError
from chainstop.readers.columns import from_columns
from chainstop.readers.joining import each_file, family, grouped
from chainstop.readers.non_mcmc import fixed_param, not_a_chain
from chainstop.readers.reader import NoDrawsYet, NotAChain, about
from chainstop.readers.text.grid import Grid
from chainstop.readers.text.layout import TableLayout, is_content, split
from chainstop.readers.text.lines import first_lines, lines_of

_SETTING = re.compile(r'"?#\s*(\w+)\s*=\s*(.*?)(\s*\(Default\))?[",;\s]*')
_HEADER = re.compile(r"\b(lp|log_p)__", re.IGNORECASE)
#: The most lines, other than comments, that may stand above the header.
_TITLES = 20
#: Methods whose output is laid out like a chain's.
_APPROXIMATIONS = ("variational", "pathfinder", "laplace", "optim")
_TRUE = {"1", "true"}
#: The settings that all chains of a run share.
_SHARED = ("model", "method", "num_samples", "num_warmup", "save_warmup", "thin")


def _settings(lines: Iterable[str]) -> dict[str, str]:
    """Read the ``# name = value`` lines before the header. The first of a name counts."""
    found: dict[str, str] = {}
    for line in lines:
        if match := _SETTING.fullmatch(line.strip()):
            found.setdefault(match[1], match[2])
        elif _HEADER.search(line):
            break
    return found


def recognises(path: Path, _head: bytes) -> bool:
    lines = first_lines(path)
    if len(lines) == 1 and "# stan_version_major = ".startswith(lines[0]):
        return True  # the first write is under way
    settings = _settings(lines)
    if not {"stan_version_major", "save_warmup"} & settings.keys():
        return False
    if _is_diagnostic(path, settings):
        raise NotAChain(
            "This is Stan's diagnostic file, with unconstrained values, momenta and gradients. "
            "Leave it out, and give the chains that were written beside it."
        )
    return True


def _is_diagnostic(path: Path, settings: Mapping[str, str]) -> bool:
    if (layout := _layout(path)) is None:
        return PureWindowsPath(settings.get("diagnostic_file", "")).name == path.name
    names = [name for name in layout.names if not name.endswith("__")]
    own = names[: len(names) // 3]
    return bool(own) and names == [f"{mark}{name}" for mark in ("", "p_", "g_") for name in own]


def _layout(path: Path) -> TableLayout | None:
    """Find the header, or return None if it has not all been written yet."""
    rows = ((at, line) for at, line in enumerate(lines_of(path), start=1) if is_content(line))
    for above, (at, line) in enumerate(rows):
        if line.endswith("\n") and _HEADER.search(line):
            delimiter = next((mark for mark in ",;\t" if mark in line), ",")
            return TableLayout(delimiter, split(line.strip().rstrip(delimiter), delimiter), at)
        if above == _TITLES:
            break
    return None


def _read_chain(path: Path, _files: int) -> Draws:
    settings = _settings(line for line in lines_of(path) if line.endswith("\n"))
    method = settings.get("method", "sample")
    sampled = method.startswith("sampl")
    fixed = (settings.get("algorithm") or settings.get("sampler_t", "")).lower() == "fixed_param"
    if not sampled and not method.startswith(_APPROXIMATIONS):
        raise InputError(f"This is the output of Stan's {method} method, not a Markov chain.")
    if (layout := _layout(path)) is None:
        if len(list(islice(filter(is_content, lines_of(path)), 2))) > 1:
            raise InputError("The header line, which starts with lp__, is missing.")
        raise NoDrawsYet("There are no draws yet: the file ends before its header.")
    grid = Grid(path, layout, is_cut=lambda *_: True, labels=True, exact=False)
    grid.drop_first(_warmup(grid, settings, fixed=fixed))
    columns = grid.by_name()
    stats = {arviz_name(n): column for n, column in columns.items() if n.endswith("__")}
    deepest = settings.get("max_depth") or settings.get("max_treedepth")
    if deepest and "tree_depth" in stats:
        stats["reached_max_treedepth"] = stats["tree_depth"] >= int(deepest)
    parameters = {name: column for name, column in columns.items() if not name.endswith("__")}
    if sampled and (rows := len(grid)) < (expected := _saved(settings, "num_samples")):
        grid.notes.append(f"{path.name} is unfinished: it has {rows:,} of {expected:,} draws.")
    place = {name: at for at, name in enumerate(layout.names)}
    number = settings.get("id") or settings.get("chain_id", "")
    draws = from_columns(
        parameters,
        stats,
        dotted=True,
        stack=lambda names: grid.stack([place[name] for name in names]),
        chains=np.array([int(number)]) if number.isdecimal() else None,
    )
    draws = replace(draws, notes=tuple(grid.notes), roles=Roles(modelled=True), library="cmdstan")
    if not sampled:
        method = f"Stan's {method} method"
        return not_a_chain(draws, method, f"{path.name} is the output of {method}")
    return fixed_param(draws) if fixed else draws


def _saved(settings: Mapping[str, str], name: str) -> int:
    """Count the rows that the iterations in the setting `name` leave in the file."""
    return math.ceil(int(settings.get(name, 0)) / max(1, int(settings.get("thin", 1))))


def _warmup(grid: Grid, settings: Mapping[str, str], *, fixed: bool) -> int:
    """Count the rows that are warm-up, of which the `fixed` algorithm has none."""
    marks = [c for c in grid.comments if "# Adaptation terminated" in c.text[:30]]
    if len(marks) > 1:
        raise InputError(
            f"Line {marks[1].line:,} belongs to a second chain. Give each its own file."
        )
    warmup = 0
    if marks:
        warmup = marks[0].rows_before
    elif settings.get("save_warmup", "").lower() in _TRUE and not fixed:
        warmup = _saved(settings, "num_warmup" if "num_warmup" in settings else "warmup")
    if len(grid) <= warmup:
        raise NoDrawsYet(f"There are no draws yet{', only warm-up' if len(grid) else ''}.")
    return warmup


def read(paths: Sequence[Path]) -> Draws:
    draws = each_file(_read_chain)(paths)
    thins = [_settings(first_lines(path)).get("thin", "1") for path in paths]
    for path, thin in zip(paths, thins, strict=True):
        if thin != thins[0]:
            cause = f"It has thin = {thin} but {paths[0]} has {thins[0]}"
            raise about(path, f"{cause}, so they are not chains of one run.")
    return draws


def runs(paths: Sequence[Path]) -> Iterator[list[Path]]:
    settings = {path: _settings(first_lines(path)) for path in paths}
    for group in grouped(paths, lambda path: (family(path), *map(settings[path].get, _SHARED))):
        # Files may be numbered like chains, and yet have been fitted to different data.
        numbered = len({settings[path].get("id") for path in group}) == len(group)
        if numbered or not all("file" in settings[path] for path in group):
            yield group
        else:
            yield from grouped(group, lambda path: settings[path]["file"])
