"""The code in docs/libraries.md."""

import re
from pathlib import Path

import numpy as np
import pytest

import chainstop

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
    line, _, marketing = results
    assert chainstop.Report.from_idata(line).converged
    first = line["posterior"]["x"]
    np.testing.assert_array_equal(names["longer"]["posterior"]["x"][:, : first.shape[1]], first)
    assert chainstop.Report.from_idata(marketing).converged
    assert chainstop.check("mmm.ckpt").draws == 100 < marketing["posterior"].sizes["draw"]
