"""Stan's CSV files: reading one as it grows, making arrays of its rows, and finishing it."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from chainstop.errors import InputError

_STATISTICS: dict[str, tuple[str, type]] = {
    "lp__": ("lp", float),
    "accept_stat__": ("acceptance_rate", float),
    "stepsize__": ("step_size", float),
    "treedepth__": ("tree_depth", int),
    "n_leapfrog__": ("n_steps", int),
    "divergent__": ("diverging", bool),
    "energy__": ("energy", float),
}
_FOOTER = """#\x20
#  Elapsed Time: {:.3f} seconds (Warm-up)
#                {:.3f} seconds (Sampling)
#                {:.3f} seconds (Total)
#\x20
"""


class StanCsv:
    """What has been read of one chain's file, which need not exist yet.

    `warmup` and `draws` count its rows. Draws wait in `pending` until the caller removes them.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.last = path, b""
        self.header = self._preamble = self._adaptation = ""
        self.warmup = self.draws = self._offset = self._warmup_rows = 0
        self.settings: dict[str, str] = {}
        self.pending: list[bytes] = []
        self.seconds = {"Warm-up": 0.0, "Sampling": 0.0}

    @property
    def thin(self) -> int:
        return int(self.settings.get("thin", 1))

    def read(self) -> "StanCsv":
        """Read the whole lines that have been written since the last call."""
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            file.seek(self._offset)
            for line in file:
                if not line.endswith(b"\n"):
                    break
                self._offset += len(line)
                if not self.header or not _is_row(line):
                    self._read_text(line.decode(errors="replace").rstrip())
                elif self.warmup < self._warmup_rows:
                    self.warmup += 1
                else:
                    self.draws, self.last = self.draws + 1, line
                    self.pending.append(line)
        return self

    def _read_text(self, line: str) -> None:
        if line and not line.startswith("#"):
            self.header, self.settings = line, _settings(self._preamble)
            if self.settings.get("save_warmup") in {"1", "true"}:
                self._warmup_rows = math.ceil(int(self.settings.get("num_warmup", 0)) / self.thin)
        elif not self.header:
            self._preamble += f"{line}\n"
        elif timing := re.search(r"([\d.e+-]+) seconds \((Warm-up|Sampling)\)", line):
            self.seconds[timing[2]] = float(timing[1])
        elif not self.draws:
            self._adaptation += f"{line}\n"

    def append(self, rows: Sequence[bytes]) -> None:
        """Add rows after the last whole line that was read, and read them."""
        with self.path.open("r+b") as file:
            file.seek(self._offset)
            file.writelines(rows)
        self.read()

    def rows(self) -> Iterator[bytes]:
        """Every whole row, warm-up included, read from the file anew."""
        with self.path.open("rb") as file:
            yield from islice(filter(_is_row, file), 1, 1 + self.warmup + self.draws)

    def tuning(self) -> dict[str, Any]:
        """The step size and the metric, as CmdStan's metric file has them."""
        with suppress(FileNotFoundError, ValueError):  # a halted CmdStan leaves that file empty
            return json.loads(beside(self.path, "metric.json").read_text())
        if not (step := re.search(r"Step size = (\S+)", self._adaptation)):
            raise InputError(f"{self.path} has lost the comments that give its step size.")
        # The column has more digits than the comment.
        size = step[1] if float(self.settings["stepsize_jitter"]) else self.last.split(b",")[2]
        kind, lines = self.settings["metric"], re.findall(r"(?m)^# ([-\d].*)", self._adaptation)
        rows = [[float(value) for value in line.split(",")] for line in lines]
        metric = rows[0] if rows and kind == "diag_e" else rows
        return {"stepsize": float(size), "metric_type": kind, "inv_metric": metric}

    def write(self, drafts: ExitStack, path: Path, burn: int, draws: int, *, finish: bool) -> None:
        """Draft the chain at `path` as a run of `draws`, after `burn` more rows of warm-up.

        Drafts take their places when `drafts` closes, and only if all of them could be written.
        """
        changes = {"id": self.settings["id"], "num_chains": 1, "num_samples": draws * self.thin}
        if burn:
            changes |= {"save_warmup": "true", "num_warmup": (self.warmup + burn) * self.thin}
        preamble, rows, seconds = self._preamble, self.rows(), self.seconds.values()
        for name, value in changes.items():
            preamble = re.sub(rf"(?m)^(# +{name} =).*", rf"\1 {value}", preamble)
        for name, content in {"config": _config(preamble, path), "metric": self.tuning()}.items():
            draft = drafts.enter_context(_draft_of(beside(path, f"{name}.json")))
            draft.write_text(json.dumps(content, indent=2))
        with drafts.enter_context(_draft_of(path)).open("wb") as file:
            file.write(f"{preamble}{self.header}\n".encode())
            file.writelines(islice(rows, self.warmup + burn))
            file.write(self._adaptation.encode())
            file.writelines(islice(rows, draws))
            file.write(_FOOTER.format(*seconds, sum(seconds)).encode() if finish else b"")
            self.path, self._offset = path, file.tell()

    def save_surplus(self, length: int) -> None:
        """Copy any draws past the first `length` to a file of the same name in ``surplus/``."""
        if self.draws > length:
            (folder := self.path.parent / "surplus").mkdir(exist_ok=True)
            with (folder / self.path.name).open("ab") as file:
                file.write(b"" if file.tell() else f"{self.header}\n".encode())
                file.writelines(islice(self.rows(), self.warmup + length, None))


def beside(csv: Path, ending: str) -> Path:
    """The name that CmdStan gives to a file that goes with `csv`."""
    return csv.with_name(f"{csv.stem}_{ending}")


def _is_row(line: bytes) -> bool:
    return not (line.startswith(b"#") or line.isspace())


def _settings(preamble: str) -> dict[str, str]:
    """Of a repeated name the first counts, so ``file`` is the data's."""
    return dict(reversed(re.findall(r"(?m)^# +(\w+) = ?(.*?)(?: ?\(Default\))?$", preamble)))


def _config(preamble: str, path: Path) -> dict[str, Any]:
    """The part of CmdStan's configuration file by which CmdStanPy finds and reads a run."""
    found = _settings(preamble)
    numbers = ("num_samples", "num_warmup", "num_chains", "save_warmup", "thin", "max_depth")
    sample = {name: json.loads(found[name]) for name in numbers} | {"algorithm": "hmc"}
    return {
        f"stan_{v}_version": found[f"stan_version_{v}"] for v in ("major", "minor", "patch")
    } | {
        "model_name": found["model"],
        "method": {"value": "sample", "sample": sample},
        "id": int(found["id"]),
        "random": {"seed": int(found["seed"])},
        "output": {"file": str(path), "sig_figs": int(found.get("sig_figs", -1))},
    }


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    draft = path.with_name(f".{path.name}.draft")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class Columns:
    """Where each variable is in the rows of a run whose header is that of `csv`."""

    def __init__(self, csv: StanCsv, chain_ids: Sequence[int]) -> None:
        self._names, self._max_depth = csv.header.split(","), int(csv.settings["max_depth"])
        self._coords: dict[Any, Any] = {"chain": chain_ids}
        self._places = {}
        variables: dict[str, dict[tuple[str, ...], int]] = {}
        for column, (name, *index) in enumerate(label.split(".") for label in self._names):
            if not name.endswith("__"):
                variables.setdefault(name, {})[tuple(index)] = column
        for name, elements in variables.items():
            axes = [list(dict.fromkeys(along)) for along in zip(*elements, strict=False)]
            if set(product(*axes)) == set(elements):
                columns = [elements[index] for index in product(*axes)]
            else:  # an array of tuples, which is no rectangle
                axes, columns = [[*map(", ".join, elements)]], list(elements.values())
            self._places[name] = np.reshape(columns, tuple(map(len, axes)))
            for at, axis in enumerate(axes):
                numbered = all(map(str.isdecimal, axis))
                self._coords[f"{name}_dim_{at}"] = list(map(int, axis)) if numbered else axis

    def arrays(self, chains: Sequence[Sequence[bytes]]) -> list[dict[str, Any]]:
        """The variables and the sampler's statistics in equally many rows from each chain."""
        rows = [row for chain in chains for row in chain]
        try:
            table = np.loadtxt(rows, delimiter=",") if rows else np.empty(0)
            table = table.reshape(len(chains), len(chains[0]), len(self._names))
        except ValueError as error:
            raise InputError(f"A row of Stan's output is damaged: {error}") from error
        stats: dict[str, Any] = {
            name: table[..., self._names.index(column)].astype(kind)
            for column, (name, kind) in _STATISTICS.items()
        }
        stats["reached_max_treedepth"] = stats["tree_depth"] >= self._max_depth
        return [{name: table[..., places] for name, places in self._places.items()}, stats]

    def dataset(self, arrays: dict[str, Any]) -> xr.Dataset:
        """One of those two groups with its labels, which count from 1 as Stan's do."""
        data = xr.Dataset(attrs={"inference_library": "cmdstan"})
        for name, x in arrays.items():
            data[name] = ("chain", "draw", *(f"{name}_dim_{at}" for at in range(x.ndim - 2))), x
        return data.assign_coords({d: self._coords.get(d, range(n)) for d, n in data.sizes.items()})
