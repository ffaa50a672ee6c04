"""The settings as an editor and `help` show them, and the hints for unknown ones."""

import inspect
import pkgutil
import pydoc
from importlib.metadata import version
from typing import get_args

import pytest
from chains import ar1

import chainstop
from chainstop import ChainstopError
from chainstop.rule.presets import PRESETS
from chainstop.settings.keywords import SETTINGS, Keywords, PresetName
from chainstop.settings.parsing import registry_for

ENTRY_POINTS = [
    *["Monitor", "Stop", "ZeusStop", "check", "replay", "sample"],
    *(name for name in chainstop.__all__ if name.startswith("run_")),
    *(f"plots.{name}" for name in chainstop.plots.__all__),
]


def test_every_built_in_criterion_and_preset_is_declared():
    registry = registry_for()
    ours = [
        c.name for key, c in registry.criteria.items() if registry.providers[key] == "chainstop"
    ]
    assert list(Keywords.__annotations__) == [*SETTINGS, *ours]
    assert set(get_args(PresetName)) == set(PRESETS)


def test_the_defaults_shown_are_those_in_force():
    x, shown = ar1(4, 500), inspect.signature(chainstop.check).parameters
    defaults = {name: shown[name].default for name in Keywords.__annotations__}
    assert chainstop.check(x, **defaults).to_json() == chainstop.check(x).to_json()


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_an_entry_point_shows_its_settings(name):
    entry = pkgutil.resolve_name(f"chainstop.{name}")
    parameters, text = inspect.signature(entry).parameters, pydoc.render_doc(entry)
    assert parameters["every"].annotation == "int | None"
    assert set(Keywords.__annotations__) <= set(parameters)
    assert f"give_up: {SETTINGS['give_up']}" in text
    assert "minBulkESS: " in text


@pytest.mark.parametrize(
    ("entry", "keyword", "hint"),
    [
        ("Stop", "ess", "'minBulkESS' or 'minTailESS'"),
        ("Stop", "min_ess", "'minBulkESS' or 'minTailESS'"),
        ("Stop", "ess_tail", "'minTailESS'"),
        ("Stop", "r_hat", "'maxRhat'"),
        ("Stop", "burn_in", "'burn'"),
        ("Stop", "timeout", "'max_time'"),
        ("Stop", "max_draws", "pm.sample(draws="),
        ("Stop", "tune", "give it to the sampler"),
        ("Monitor", "nsteps", "'max_draws'"),
    ],
)
def test_an_unknown_keyword_leads_to_what_was_meant(entry, keyword, hint):
    with pytest.raises(ChainstopError) as raised:
        getattr(chainstop, entry)(**{keyword: 1})
    assert hint in str(raised.value)


def test_the_version():
    assert chainstop.__version__ == version("chainstop")
