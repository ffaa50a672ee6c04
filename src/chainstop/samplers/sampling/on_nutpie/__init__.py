"""The adapter for nutpie."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from chainstop.errors import require
from chainstop.samplers.nutpie.options import as_installed, recorded_options
from chainstop.samplers.protocol import Sampler
from chainstop.samplers.pymc.defaults import has_nutpie, is_pymc_5, prefers_nutpie
from chainstop.samplers.sampling.adapter import Adapter


class Nutpie(Adapter):
    name = "nutpie"
    depth_option = "maxdepth"
    unstoppable_options: Mapping[str, str] = {"zarr_store": "nutpie writes it to a zarr_store"}
    resumes_warmup_from_draws = True
    wraps_errors = True
    own_statistics = frozenset({"maxdepth_reached", "mean_tree_accept_sym"})
    unconstrained_group = "unconstrained_posterior"

    def sampler_class(self) -> Callable[..., Sampler]:
        from chainstop.samplers.sampling.on_nutpie.sampler import PymcOnNutpie

        return PymcOnNutpie

    def is_installed(self) -> bool:
        return has_nutpie()

    def is_preferred(self, arguments: Mapping[str, Any]) -> bool:
        return prefers_nutpie(arguments)

    def shows_bars(self, options: Mapping[str, Any]) -> bool:
        return bool(options.get("progress_bar"))

    def carried_over(self, earlier: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        options = as_installed(require(self.name, self.name), earlier)
        if "adaptation" not in given:
            return options
        # Each kind of adaptation has options of its own.
        return {name: value for name, value in options.items() if "mass_matrix_" not in name}

    def returns_everything(self) -> bool:
        return is_pymc_5()

    def recorded_options(self, attrs: Mapping[str, Any]) -> dict[str, Any]:
        return recorded_options(attrs.get("inference_library_settings"))

    def shifts_energy(self, statistics: Collection[str]) -> bool:
        # The constant is the log determinant of its mass matrix.
        return "fisher_distance" in statistics
