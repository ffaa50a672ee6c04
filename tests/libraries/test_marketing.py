"""pymc-marketing builds its model inside ``fit``, and calls ``pm.sample`` itself."""

import numpy as np
import pandas as pd
import pytest
from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

import chainstop

pytestmark = [pytest.mark.order_last, pytest.mark.filterwarnings("ignore::UserWarning")]


def fit(**options):
    rng = np.random.default_rng(0)
    spend = pd.DataFrame(rng.gamma(2, size=(40, 2)), columns=["tv", "web"])
    spend["week"] = pd.date_range("2023-01-02", periods=40, freq="W-MON")
    sales = pd.Series(5 + spend["tv"] ** 0.5 + 0.3 * rng.normal(size=40), name="y")
    model = MMM(
        date_column="week",
        channel_columns=["tv", "web"],
        adstock=GeometricAdstock(l_max=2),
        saturation=LogisticSaturation(),
    )
    return model.fit(spend, sales, tune=150, chains=2, random_seed=1, progressbar=False, **options)


def test_the_advice_for_a_short_fit_works(tmp_path):
    rule, folder = {"criteria": ["minBulkESS"], "minBulkESS": 100}, tmp_path / "fit.ckpt"
    with pytest.warns(chainstop.ConvergenceWarning), chainstop.Stop(**rule) as stop:
        short = fit(draws=20, checkpoint=folder)
    assert "checkpoint=" in stop.report.message
    assert "resume=" not in stop.report.message
    with chainstop.Stop(**rule) as stop:
        whole = fit(draws=20_000, checkpoint=folder)
    assert stop.report.converged
    assert chainstop.Report.from_idata(whole).converged
    np.testing.assert_array_equal(
        whole["posterior"]["y_sigma"][:, :20], short["posterior"]["y_sigma"]
    )
