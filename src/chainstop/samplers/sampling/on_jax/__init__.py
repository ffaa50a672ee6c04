"""The adapters for NumPyro and BlackJAX."""

from collections.abc import Callable

from chainstop.samplers.protocol import Sampler
from chainstop.samplers.sampling.adapter import Adapter


class Numpyro(Adapter):
    name = "numpyro"
    depth_option = "max_tree_depth"
    negates_lp = True
    lp_sign_varies = True

    def sampler_class(self) -> Callable[..., Sampler]:
        from chainstop.samplers.sampling.on_jax.sampler import PymcOnNumpyro

        return PymcOnNumpyro


class Blackjax(Adapter):
    name = "blackjax"
    depth_option = "max_num_doublings"
    lp_sign_varies = True

    def sampler_class(self) -> Callable[..., Sampler]:
        from chainstop.samplers.sampling.on_jax.sampler import PymcOnBlackjax

        return PymcOnBlackjax
