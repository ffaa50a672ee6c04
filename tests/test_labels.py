"""A label is as short as it can be, and what version 0.1 called it still finds it."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from chains import ar1

from chainstop import Criterion, Report, check, plots
from chainstop.draws.scalars import element_label

WEEKS = pd.date_range("2023-01-02", periods=2, freq="W-MON", unit="ns")
IN_FULL = "x[2023-01-02T00:00:00.000000000]"


def along(labels, name="x"):
    values = ar1(4, 100, (len(labels),))
    return xr.Dataset({name: (("chain", "draw", "t"), values)}, coords={"t": labels})


@pytest.mark.parametrize(
    ("labels", "short"),
    [
        (WEEKS, ["2023-01-02", "2023-01-09"]),
        (WEEKS[0] + pd.to_timedelta([12, 13], "h"), ["2023-01-02T12:00", "2023-01-02T13:00"]),
        (WEEKS[0] + pd.to_timedelta([0, 1], "ms"), ["2023-01-02", "2023-01-02T00:00:00.001"]),
        (pd.to_timedelta([168, 36], "h"), ["7 days", "36 hours"]),
        ([0.1 + 0.2, 2459000.1234567], ["0.3", "2459000.1234567"]),
    ],
)
def test_a_label_has_no_needless_digits_and_selects_its_element(labels, short):
    data, wanted = along(labels), [f"x[{text}]" for text in short]
    assert list(check(data).parameters.index) == wanted
    assert list(check(data, var_names=wanted[1]).parameters.index) == wanted[1:]
    assert list(check(data, coords={"t": short[1]}).parameters.index) == wanted[1:]


def test_a_date_with_a_time_zone_keeps_only_what_it_needs():
    times = [pd.Timestamp("2023-01-02", tz="UTC"), pd.Timestamp("2023-01-02 09:30+01:00")]
    assert element_label("x", times) == "x[2023-01-02, 2023-01-02T09:30+01:00]"


def test_a_criterion_on_labelled_draws_names_the_same_label():
    mine = Criterion("mine", lambda idata: idata["posterior"]["x"].std(("chain", "draw")), below=9)
    report = check(along(WEEKS), criteria=[mine])
    assert report.criteria["mine"].worst in report.parameters.index


def test_a_date_in_full_still_selects_and_plots():
    data = along(WEEKS)
    assert list(check(data, var_names=f"~{IN_FULL}").parameters.index) == ["x[2023-01-09]"]
    old = Report.from_json(check(data).to_json().replace("x[2023-01-02]", IN_FULL))
    assert IN_FULL in json.loads(old.to_json())["parameters"]["label"]
    assert titles(plots.trace(data, report=old)) == {"x[2023-01-02]", "x[2023-01-09]"}
    assert titles(plots.trace(data, show=IN_FULL)) == {"x[2023-01-02]"}


def test_long_labels_give_titles_that_differ():
    labels = np.char.add(["north", "south"], "_eastern_region_television")
    data = along(labels, "channel_contribution_original_scale")
    whole = {title.replace("\n", "") for title in titles(plots.rank(data))}
    assert whole == set(check(data).parameters.index)


def titles(figure):
    import matplotlib.pyplot as plt

    plt.close(figure)
    return {ax.get_title("left") for ax in figure.axes}
