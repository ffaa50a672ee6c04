"""Run the manual's examples, and put their real output and pictures into its pages.

    python docs/refresh.py [PAGE.md ...]

A text block that follows a block of code gets that code's output. The report's table is left out,
unless the text block already has one. A picture that the code saves goes to docs/images, if the
page shows one of that name. It takes a few minutes.
"""

import io
import re
import shutil
import subprocess
import sys
import textwrap
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import chainstop

ROOT = Path(__file__).resolve().parents[1]
PAGES = ["README.md", *(f"docs/{name}.md" for name in ("tutorial", "report", "paper", "emcee"))]
BLOCK = re.compile(r"(```(python|sh)\n(.*?)```\n)(?:\n```text\n(.*?)```\n)?", re.DOTALL)


def run_python(code: str, names: dict[str, Any]) -> str:
    with redirect_stdout(io.StringIO()) as output:
        exec(code, names)
    return output.getvalue()


def run_shell(code: str) -> str:
    """Run a step of the tutorial's killed job, and draw that job once it has finished."""
    before = chainstop.check("schools.ckpt").draws if Path("schools.ckpt").exists() else 0
    output = subprocess.run(["bash", "-c", code], stdout=subprocess.PIPE, text=True, check=False)
    if before:
        opening = {"draw": slice(0, 2 * before)}
        figure = chainstop.plots.trace("schools.nc", show="mu", coords=opening)
        figure.axes[0].axvline(before, ymax=0.88, color="black", linestyle="--")
        figure.suptitle(f"Killed after {before:,} draws, and continued")
        figure.savefig("killed.png")
    return output.stdout


def refresh(page: Path) -> None:
    names: dict[str, Any] = {}

    def with_output(match: re.Match[str]) -> str:
        block, language, code, shown = match.groups()
        if language == "sh" and shown is None:
            return block
        output = run_python(code, names) if language == "python" else run_shell(code)
        if shown is None:
            return block
        output = re.sub(r"(?ms)\A.*?^(?=Converged|Not converged)", "", output)  # progress bars
        if "criterion" not in shown:
            output = output.partition("\n\n")[0]
        lines = [textwrap.fill(line, 100) for line in output.strip().splitlines()]
        return "\n".join([block, "```text", *lines, "```\n"])

    with TemporaryDirectory() as folder, chdir(folder):
        Path("examples").symlink_to(ROOT / "examples")
        text = BLOCK.sub(with_output, page.read_text(encoding="utf-8"))
        for picture in Path().glob("*.png"):
            if f"images/{picture}" in text:
                shutil.copy(picture, ROOT / "docs" / "images")
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        refresh(ROOT / name)
