"""Models with known posteriors, and their short runs, that the tests of resume= share."""

import warnings
from functools import cache

import numpy as np
import nutpie
import pymc as pm
import pytest

import chainstop
from chainstop.draws.convert import group_names, group_of

QUIET = {"cores": 1, "progressbar": False}
#: A rule that no run meets, and one that every run of 60 draws does.
NEVER = {"criteria": ["minAfactor"], "minAfactor": 1e9, "consecutive": 3, "every": 20}
LOOSE = {**NEVER, "minAfactor": 1}
Y = np.array([0.8, -0.3, 1.9, 0.4, 1.2])


_compile = cache(nutpie.compile_pymc_model)


def compile_once(model, **_):
    """Stands in for nutpie's compiler, where no option of it matters."""
    return _compile(model)


def line(y=Y, x=(1.0, 1.0, 1.0, 1.0, 1.0), prior=3.0, doubling=2, sites=("north", "south")):
    """`mu` is normal, `top` gamma, and `under` uniform below it. `wide` has far-apart scales."""
    with pm.Model(coords={"site": sites}) as model:
        mu = pm.Normal("mu", 0, prior)
        pm.Normal("wide", 0, [0.1, 10][: len(sites)], dims="site")
        pm.Uniform("under", 0, pm.Gamma("top", 6, 2))
        pm.Deterministic("twice", doubling * mu)
        pm.Normal("y", mu * pm.Data("x", np.array(x)), 1, observed=y)
    return model


@cache
def line_step():
    """NUTS, compiled once, and its model."""
    model = line()
    return model, pm.NUTS(model=model)


@cache
def line_run(sampler="pymc"):
    model, step = line_step()
    how = {"step": step, "tune": 400} if sampler == "pymc" else {"tune": 300}
    return model, plain(model, 130, nuts_sampler=sampler, **how)


def plain(model, draws, **options):
    defaults = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False, **QUIET}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pm.sample(draws, model=model, **defaults | options)


def extended(model, idata, draws, **options):
    """`idata` resumed to a cap of `draws`, at which it has not converged."""
    with pytest.warns(chainstop.ConvergenceWarning):
        return chainstop.sample(draws, resume=idata, model=model, **QUIET | NEVER | options)


def groups(idata):
    return {name: group_of(idata, name).copy(deep=True) for name in group_names(idata)}


def begins_with(whole, earlier, group="posterior"):
    before = group_of(earlier, group)
    start = group_of(whole, group).isel(draw=slice(before.sizes["draw"]))
    return start.equals(before) and all(start[n].dtype == before[n].dtype for n in before)
