"""A sampler is whole in its adapter, and the shared steps know it only through that."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

from chainstop.samplers import sampling
from chainstop.samplers.sampling.adapters import ADAPTERS, adapter_named

SHARED = sorted(Path(sampling.__file__).parent.glob("*.py"))
EXTERNAL = {adapter.name for adapter in ADAPTERS if adapter.is_external}


@pytest.mark.parametrize("path", SHARED, ids=lambda path: path.name)
def test_no_shared_file_names_an_external_sampler(path):
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    constants = {node.value for node in nodes if isinstance(node, ast.Constant)}
    assert not constants & EXTERNAL


def test_each_adapter_is_found_by_its_name():
    for adapter in ADAPTERS:
        assert adapter_named(adapter.name) is adapter
    assert adapter_named("stan").name == ""


def test_the_adapters_load_without_their_libraries():
    code = "import sys, chainstop.samplers.sampling.adapters; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"pymc", "jax", *EXTERNAL} & set(done.stdout.split())
