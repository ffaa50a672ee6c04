"""The code in docs/libraries.md."""

import re
from pathlib import Path

import numpy as np
import pytest

import chainstop
from chainstop.readers import BUILT_IN, load

PAGE = (Path(__file__).parents[2] / "docs" / "libraries.md").read_text(encoding="utf-8")


@pytest.mark.order_last
@pytest.mark.filterwarnings("default")
def test_the_guide(tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    names, results = {}, []
    for block in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        recwarn.clear()
        exec(block, names)
        warned = [w for w in recwarn if w.category is chainstop.ConvergenceWarning]
        assert len(warned) == block.count("# warns")
        results.append(names["idata"])
        for advice in (str(w.message) for w in warned):  # pymc-marketing's user has no model block
            assert "checkpoint=" in advice
            assert "resume=" not in advice
    line, _, marketing = results
    assert chainstop.Report.from_idata(line).converged
    first = line["posterior"]["x"]
    np.testing.assert_array_equal(names["longer"]["posterior"]["x"][:, : first.shape[1]], first)
    assert chainstop.Report.from_idata(marketing).converged
    stored = load([Path("mmm.ckpt")], BUILT_IN).posterior["y_sigma"]
    assert stored.shape[1] == 100 < marketing["posterior"].sizes["draw"]
    np.testing.assert_array_equal(marketing["posterior"]["y_sigma"][:, :100], stored)
