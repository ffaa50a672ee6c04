"""The adapter for PyMC's own step methods."""

from collections.abc import Callable

from chainstop.samplers.protocol import Sampler
from chainstop.samplers.sampling.adapter import Adapter


class Pymc(Adapter):
    name = "pymc"
    is_external = False
    has_plain_energy = True

    def sampler_class(self) -> Callable[..., Sampler]:
        from chainstop.samplers.sampling.on_pymc.sampler import PymcSampler

        return PymcSampler
