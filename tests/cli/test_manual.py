"""The examples in docs/cli.md."""

import re
import shlex
from pathlib import Path

import pytest
import xarray as xr
from chains import ar1

MANUAL = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
COMMANDS = "".join(re.findall(r"```sh\n(.*?)```", MANUAL, re.DOTALL)).splitlines()
FLAGS = re.findall(
    r"`(--[^`]+)`", "".join(re.findall(r"(?m)^\| `--.*", MANUAL.split("## Watching")[0]))
)


@pytest.fixture(autouse=True)
def _files(_in_empty_folder, data_dir, plugin):
    x = ar1(2, 600, (3,))
    posterior = {
        "mu": (("chain", "draw"), x[..., 0]),
        "theta": (("chain", "draw", "school"), x[..., 1:]),
    }
    xr.Dataset(posterior, {"school": ["a", "b"]}).to_netcdf(
        "trace.nc", group="posterior", engine="h5netcdf"
    )
    for chain in (1, 2):
        Path(f"output_{chain}.csv").symlink_to(data_dir / "cmdstan" / "bern" / f"bern{chain}.csv")
    plugin.rename("my_checks.py")


@pytest.mark.parametrize(
    "line", [pytest.param(c, marks=[pytest.mark.slow] * (" -o " in c)) for c in COMMANDS]
)
def test_commands(cli, line):
    program, *arguments = shlex.split(line.partition(" > ")[0])
    result = cli(*arguments)
    assert (program, result.err) == ("chainstop", "")
    assert "converged" in result.out.lower()
    assert "-o" not in arguments or Path(arguments[arguments.index("-o") + 1]).stat().st_size


@pytest.mark.slow
def test_flags(cli):
    assert len(FLAGS) > 10
    for flags in FLAGS:
        result = cli("check", *shlex.split(flags), "trace.nc")
        assert result.code in {0, 1}, (flags, result.err)


def test_the_stored_settings(cli):
    Path("pyproject.toml").write_text(re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1])
    criteria = cli("check", "trace.nc", "--json").json["criteria"]
    assert criteria["minAfactor"]["threshold"] == 50
    assert "maxMCSE" in criteria
    assert "minTz" not in criteria
