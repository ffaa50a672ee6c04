"""A run of another model, or of other data, is refused with what differs."""

import pymc as pm
import pytest
from resume_cases import LOOSE, Y, groups, line, line_run

import chainstop
from chainstop.draws.idata import from_datasets
from chainstop.errors import InputError


def with_more(add):
    with line() as model:
        add()
    return model


def only_mu():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=Y)
    return model


@pytest.mark.parametrize(
    ("other", "says"),
    [
        (lambda: line(y=Y + (Y > 1.5)), r"observed data y differ in 1 of 5 .*\[2\] was 1.9 .* 2.9"),
        (lambda: line(y=Y[:4], x=[1.0] * 4), r"y had shape \(5,\) in the run, but now have \(4,\)"),
        (lambda: line(x=[1.0, 1, 1, 1, 2]), "constant data x differ"),
        (lambda: line(sites=["north"]), r"wide has shape \(2,\) in the run, but \(1,\)"),
        (lambda: line(sites=["south", "north"]), "labels of site were north and south"),
        (lambda: line(doubling=3), "other values of twice"),
        (lambda: line(prior=3.1), "log density was"),
        (lambda: with_more(lambda: pm.Normal("nu")), "lacks the model's free nu"),
        (lambda: with_more(lambda: pm.Normal("w", observed=1.0)), "model observes w"),
        (only_mu, "run has .*wide.*, which the model does not"),
    ],
)
def test_what_differs_is_named_though_the_run_passes(other, says):
    with pytest.raises(InputError, match=says):
        chainstop.sample(resume=line_run()[1], model=other(), **LOOSE)


def test_other_data_is_found_where_the_run_stores_none():
    held = groups(line_run()[1])
    bare = from_datasets({name: held[name] for name in ("posterior", "sample_stats")})
    with pytest.raises(InputError, match="log density was"):
        chainstop.sample(resume=bare, model=line(y=Y + 0.01), **LOOSE)
    assert chainstop.Report.from_idata(chainstop.sample(resume=bare, model=line(), **LOOSE))


def test_draws_outside_the_support_are_refused():
    posterior = groups(line_run()[1])["posterior"]
    posterior["under"] += posterior["top"]
    with pytest.raises(InputError, match="draws of under are impossible"):
        chainstop.sample(resume=from_datasets({"posterior": posterior}), model=line(), **LOOSE)


def test_a_new_deterministic_is_no_other_model():
    model = with_more(lambda: pm.Deterministic("half", pm.modelcontext(None)["mu"] / 2))
    assert "half" not in chainstop.sample(resume=line_run()[1], model=model, **LOOSE).posterior
