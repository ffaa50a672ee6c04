"""The samplers that `sample` can run. A new one needs an `Adapter`, and a place in this list."""

from chainstop.samplers.sampling.adapter import Adapter
from chainstop.samplers.sampling.on_jax import Blackjax, Numpyro
from chainstop.samplers.sampling.on_nutpie import Nutpie
from chainstop.samplers.sampling.on_pymc import Pymc

#: PyMC's own step methods, which can sample any model, and so are what others fall back on.
PYMC = Pymc()
ADAPTERS: tuple[Adapter, ...] = (PYMC, Nutpie(), Numpyro(), Blackjax())


def adapter_named(name: str) -> Adapter:
    """The adapter for a sampler's `name`, or a plain `Adapter` if the name is not known."""
    for adapter in ADAPTERS:
        if adapter.name == name:
            return adapter
    return Adapter()
