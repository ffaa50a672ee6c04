import numpy as np
import pytest
import reference
import xarray as xr
from chains import ar1

from chainstop import ChainstopError, Criterion, Monitor, check

X = ar1(2, 100)


def thresholds(**settings):
    return {name: result.threshold for name, result in check(X, **settings).criteria.items()}


def test_strict_has_each_criterions_own_threshold():
    found = check(X, preset="strict").criteria
    assert [found[name].threshold for name in reference.SEVEN] == [
        40,
        0.03,
        1.01,
        1000,
        1.01,
        400,
        400,
    ]
    assert {result.consecutive for result in found.values()} == {5}


@pytest.mark.parametrize("name", ["minAfactor", "min_afactor", "--min-afactor"])
def test_one_name_in_any_spelling(name):
    assert thresholds(**{name: 50})["minAfactor"] == 50
    assert "minAfactor" not in thresholds(**{name: None})
    assert "minAfactor" not in thresholds(**{name: False})
    assert thresholds(preset="stan", **{name: True})["minAfactor"] == 40


def test_presets():
    expected = {"minAfactor": 50, "maxArchange": 0.07, "maxGR": 1.01, "minTz": 1000}
    assert thresholds(preset="radvel-1.3") == expected
    assert thresholds(preset="radvel-1.3", minAfactor=60)["minAfactor"] == 60
    stan = check(X, preset="stan").criteria
    assert {n: r.consecutive for n, r in stan.items()} == dict.fromkeys(
        list(reference.SEVEN)[4:], 1
    )


def test_criteria_are_exactly_those_given_and_can_be_adjusted():
    mine = Criterion("mine", lambda: 1.0, above=0, consecutive=2)
    found = check(X, criteria=["max_rhat", mine], mine=3, consecutive={"maxRhat": 4}).criteria
    assert {n: (r.threshold, r.consecutive) for n, r in found.items()} == {
        "maxRhat": (1.01, 4),
        "mine": (3, 2),
    }


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"minAfacter": 3}, "Did you mean 'minAfactor'"),
        ({"evry": 3}, "Did you mean 'every'"),
        ({"criteria": ["maxRhatt"]}, "Did you mean 'maxRhat'"),
        ({"criteria": []}, "No criterion"),
        ({"criteria": "maxGR", "maxGR": None}, "No criterion"),
        ({"preset": "radvell"}, "Did you mean 'radvel'"),
        ({"minAfactor": 1, "min_afactor": 2}, "one setting"),
        ({"minAfactor": "40"}, "finite number"),
        ({"minAfactor": np.nan}, "finite number"),
        ({"minAfactor": -1}, "negative"),
        ({"every": 0}, "every"),
        ({"every": 2.5}, "every"),
        ({"every": True}, "every"),
        ({"consecutive": 0}, "consecutive"),
        ({"consecutive": {"maxRat": 2}}, "Did you mean 'maxRhat'"),
        ({"burn": -1}, "burn"),
        ({"burn": "automatic"}, "burn"),
        ({"burnGR": 1.1}, "radvel"),
        ({"min_draws": -1}, "min_draws"),
        ({"max_time": 0}, "max_time"),
        ({"give_up": "yes"}, "give_up"),
        ({"var_names": []}, "var_names"),
        ({"var_names": "(", "filter_vars": "regex"}, "not a pattern"),
        ({"filter_vars": "glob"}, "filter_vars"),
        ({"coords": ["a"]}, "coords"),
        ({"progress": 3}, "progress"),
        ({"progress": "no/such/folder/log.txt"}, "cannot write"),
    ],
)
def test_a_bad_setting_fails_when_the_object_is_made(settings, message):
    with pytest.raises(ChainstopError, match=message):
        Monitor(**settings)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "exactly one"),
        ({"above": 1, "below": 2}, "exactly one"),
        ({"above": np.inf}, "finite"),
        ({"above": 1, "consecutive": 0}, "consecutive"),
        ({"above": 1, "measure": lambda trace: 0}, "'trace'"),
        ({"above": 1, "measure": 3}, "function"),
    ],
)
def test_a_bad_criterion_fails_when_it_is_made(fields, message):
    with pytest.raises(ChainstopError, match=message):
        Criterion(**{"name": "mine", "measure": lambda: 0, **fields})


@pytest.fixture
def dataset():
    variables = {
        "mu": (("chain", "draw"), ar1(2, 100, seed=1)),
        "theta": (("draw", "school", "chain"), ar1(2, 100, (3,), seed=2).transpose(1, 2, 0)),
        "theta_t": (("chain", "draw", "row", "school"), ar1(2, 100, (2, 3), seed=3)),
        "note": (("chain", "draw"), np.full((2, 100), "text")),
    }
    return xr.Dataset(variables, {"school": ["A", "B", "C"]})


@pytest.mark.parametrize(
    ("settings", "labels"),
    [
        ({"var_names": "mu"}, ["mu"]),
        ({"var_names": ["~theta_t", "~mu"]}, ["theta[A]", "theta[B]", "theta[C]"]),
        ({"var_names": "~theta", "filter_vars": "like"}, ["mu"]),
        ({"var_names": "a$", "filter_vars": "regex", "coords": {"school": "B"}}, ["theta[B]"]),
        (
            {"var_names": "theta_t", "coords": {"school": ["A", "C"], "row": 1}},
            ["theta_t[1, A]", "theta_t[1, C]"],
        ),
        ({"var_names": "theta", "coords": {"school": slice("B", "C")}}, ["theta[B]", "theta[C]"]),
    ],
)
def test_selection_is_as_in_arviz(dataset, settings, labels):
    parameters = check(dataset, **settings).parameters
    assert list(parameters.index) == labels
    everything = check(dataset).parameters
    assert parameters["mean"].to_numpy() == pytest.approx(everything.loc[labels, "mean"].to_numpy())


def test_labels_belong_to_their_values(dataset):
    report = check(dataset)
    expected = float(dataset["theta_t"].sel(school="B", row=1).mean())
    assert report.parameters.loc["theta_t[1, B]", "mean"] == pytest.approx(expected)
    assert any("note" in warning for warning in report.warnings)


def test_coords_can_select_chains_and_draws_of_a_saved_run(dataset):
    report = check(dataset, coords={"chain": [1], "draw": slice(20, None)})
    assert (report.chains, report.draws) == (1, 80)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"var_names": "thetta"}, "Did you mean 'theta'"),
        ({"var_names": "~.", "filter_vars": "regex"}, "leaves no variable"),
        ({"var_names": "note"}, "no numeric draws"),
        ({"coords": {"scool": "A"}}, "Did you mean 'school'"),
        ({"coords": {"school": "Z"}}, "has no 'Z'"),
    ],
)
def test_a_selection_that_matches_nothing_is_an_error(dataset, settings, message):
    with pytest.raises(ChainstopError, match=message):
        check(dataset, **settings)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "NoneType"),
        ({}, "no posterior variables"),
        ([], "empty"),
        ([[1.0, 2.0], [1.0]], "differ in length"),
        ({"a": np.zeros((2, 9)), "b": np.zeros((2, 8))}, "'b' has"),
        (xr.Dataset({"a": ("time", [1.0])}), "'draw' dimension"),
        (xr.DataTree.from_dict({"prior": xr.Dataset({"a": ("draw", [1.0])})}), "no posterior"),
    ],
)
def test_input_that_is_not_draws_is_an_error(data, message):
    with pytest.raises(ChainstopError, match=message):
        check(data)
