"""Models, step methods and assertions that the PyMC tests share."""

import multiprocessing
import time
import warnings
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import BlockedStep, StepMethodState

import chainstop
from chainstop.draws.convert import group_names, group_of

TUNE = 40
#: Passes at the third check, whatever the draws.
LOOSE = {"criteria": ["minAfactor"], "minAfactor": 1, "consecutive": 3, "every": 20}
LOOSE_STOP = 60
NEVER = {**LOOSE, "minAfactor": 1e9}


class Case:
    """A model with its step method compiled once, and put back as new before each run."""

    def __init__(self, model, step):
        self.model, self.step = model, step
        self._fresh = step.sampling_state

    def sample(self, callback, draws=1000, **options):
        return pm.sample(draws, callback=callback, **self._afresh(options))

    def until_converged(self, **options):
        return chainstop.sample(**self._afresh(options))

    def _afresh(self, options):
        self.step.sampling_state = self._fresh
        defaults = {
            "tune": TUNE,
            "chains": 4,
            "cores": 1,
            "random_seed": 7,
            "progressbar": False,
            "mp_ctx": "fork",
            "compute_convergence_checks": False,
        }
        return {"step": self.step, "model": self.model, **defaults, **options}

    @cached_property
    def baseline(self):
        """A run with no callback. A chain's draws depend on the seed and its own number only."""
        return self.sample(None, 130, discard_tuned_samples=False)


def nuts_case():
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        x = pm.Normal("x", dims="site")
        scale = pm.LogNormal("scale", 0, 0.5)
        pm.Deterministic("scaled", x * scale, dims="site")
        return Case(model, pm.NUTS())


def compound_case():
    with pm.Model() as model:
        on = pm.Bernoulli("on", 0.4, shape=2)
        x = pm.Normal("x", on, shape=2)
        return Case(model, pm.CompoundStep([pm.NUTS([x]), pm.BinaryGibbsMetropolis([on])]))


class Exact(BlockedStep):
    """Independent draws of the standard normal ``x``. It compiles nothing, and can be slow."""

    name = "exact"
    stats_dtypes_shapes = {"began": (float, []), "ended": (float, [])}  # noqa: RUF012
    _state_class = StepMethodState

    def __init__(self, vars, seconds=0.0, **_):  # noqa: A002
        self.vars, self.seconds = vars, seconds
        self.rng = np.random.default_rng(0)

    def step(self, point):
        began = time.monotonic()
        if self.seconds:
            time.sleep(self.seconds)
        return {"x": np.asarray(self.draw())}, [{"began": began, "ended": time.monotonic()}]

    def draw(self):
        return self.rng.normal()


def exact_case(kind=Exact, **options):
    with pm.Model() as model:
        pm.Normal("x")
        return Case(model, kind(model.value_vars, **options))


@contextmanager
def convergence_warnings():
    """Collects the text of each ConvergenceWarning. Any other warning is still an error."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", chainstop.ConvergenceWarning)
        yield texts
    texts += [str(w.message) for w in caught if w.category is chainstop.ConvergenceWarning]


def assert_first_draws(idata, baseline, chains, draws, group="posterior"):
    """Every chain is there, `draws` long, and the same to the bit as without a callback."""
    found = idata[group]
    assert found["chain"].values.tolist() == list(range(chains))
    assert found.sizes["draw"] == draws
    for name in baseline[group].data_vars:
        if "perf_counter" not in name and "process_time" not in name:
            expected = baseline[group][name].values[:chains, :draws]
            np.testing.assert_array_equal(found[name].values, expected, err_msg=name)
    assert not multiprocessing.active_children()


def assert_like_pymcs(idata, expected):
    """The same type, groups, values, coords and attributes, but for the clock and our report."""

    def timeless(group):
        clocks = [n for n in group.data_vars if "perf_counter" in n or "process_time" in n]
        group = group.assign({name: xr.zeros_like(group[name]) for name in clocks})
        group.attrs = {
            name: None if name in {"created_at", "sampling_time"} else value
            for name, value in group.attrs.items()
            if not name.startswith("chainstop_")
        }
        return group

    assert type(idata) is type(expected)
    assert group_names(idata) == group_names(expected)
    for name in group_names(expected):
        xr.testing.assert_identical(*(timeless(group_of(each, name)) for each in (idata, expected)))
