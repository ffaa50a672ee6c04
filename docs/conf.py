"""The site, which `nox -s docs` builds with Sphinx.

The pages are plain Markdown that reads the same on a git host. The navigation and the API reference
are added here, as the pages are read.
"""

import re
import shutil
from importlib import import_module, metadata
from inspect import isclass, isfunction
from pathlib import Path

from sphinx.application import Sphinx

#: The navigation: paths from the top of the repository, without ".md". A page that is missing
#: here fails the build.
PAGES = {
    "Getting started": ["docs/tutorial", "docs/glossary", "docs/upgrading"],
    "Guides": ["docs/libraries", "docs/emcee", "docs/slurm", "docs/ci", "docs/paper"],
    "Samplers": [
        "docs/sample",
        "docs/warmup",
        "docs/checkpoints",
        "docs/pymc",
        "docs/nutpie",
        "docs/numpyro",
        "docs/stan",
        "docs/monitor",
    ],
    "Results": ["docs/report", "docs/troubleshooting", "docs/plots"],
    "Saved runs": ["docs/cli", "docs/formats"],
    "The method": ["docs/rule", "docs/more-criteria", "docs/trust", "docs/performance"],
    "Reference": ["docs/settings", "docs/reference"],
    "Plugins": ["docs/plugins", "docs/hooks", "plugins/*/README"],
    "Contributing": ["CONTRIBUTING", "docs/architecture"],
}

project = html_title = "chainstop"
release = metadata.version("chainstop")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**.md", "plugins/*/README.md"]
myst_heading_anchors = 4

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_copy_source = html_show_copyright = False


def directive(name: str, *lines: str) -> str:
    return "\n".join(["", f"```{{{name}}}", *lines, "```", "", ""])


def with_docstrings(page: str) -> str:
    """End each module's section with the names in its `__all__` that no earlier module had."""
    text, *sections = re.split(r"(?m)^(?=## chainstop)", page)
    seen: list[object] = []
    for section in sections:
        module = import_module(section.split()[1])
        new = [name for name in module.__all__ if getattr(module, name) not in seen]
        seen += [getattr(module, name) for name in new]
        text += section + directive("eval-rst", f".. module:: {module.__name__}")
        for name in new:
            if isclass(thing := getattr(module, name)):
                # The methods of errors are Python's, and those in chainstop.draws are private.
                bare = issubclass(thing, Exception) or module.__name__ == "chainstop.draws"
                members = [] if bare else ["   :members:", "   :inherited-members:"]
                text += directive("eval-rst", f".. autoclass:: {name}", *members)
            elif isfunction(thing):
                text += directive("eval-rst", f".. autofunction:: {name}")
    return text


def add_directives(_app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        for caption, pages in PAGES.items():
            source[0] += directive("toctree", f":caption: {caption}", ":hidden:", ":glob:", *pages)
    if page == "docs/reference":
        source[0] = with_docstrings(source[0])


def link_settings(_app: Sphinx, *arguments: object) -> None:
    """Replace the list of settings, which ends many docstrings, by a link."""
    lines = arguments[-1]
    if isinstance(lines, list) and "Settings:" in lines:
        lines[lines.index("Settings:") :] = ["The other keywords are the :doc:`settings`.", ""]


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    if not error:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_directives)
    app.connect("autodoc-process-docstring", link_settings, priority=0)
    app.connect("build-finished", add_front_page)
