"""What `sample` needs to know about a sampler. No shared step tests a sampler's name."""

# The defaults below have no use for their arguments.
# ruff: noqa: ARG002

from collections.abc import Callable, Collection, Mapping
from importlib.util import find_spec
from typing import Any

from chainstop.samplers.protocol import Sampler


class Adapter:
    """Describes one value of ``nuts_sampler``, and loads the `Sampler` that runs it.

    A subclass overrides whatever differs for its sampler. Only `sampler_class` may need the library
    to be installed, since a run can be read, and resumed on another sampler, without it. This class
    itself stands for the unknown maker of a previous run.
    """

    #: The value of ``nuts_sampler``, which is also the name of the library and of our extra.
    name = ""

    # How it is chosen and started.

    #: Whether ``pm.sample`` hands the model over to it. It then samples with NUTS alone.
    is_external = True
    #: Its own name for ``max_treedepth``, if it has another.
    depth_option = ""
    #: The options with which only ``pm.sample`` can run it, each with the reason.
    unstoppable_options: Mapping[str, str] = {}
    #: Whether a warm-up that was cut short can go on from its draws, without a stored state.
    resumes_warmup_from_draws = False
    #: Whether its errors are raised as a `SamplerError`. Otherwise they are raised as they are.
    wraps_errors = False

    def sampler_class(self) -> Callable[..., Sampler]:
        """Import the class that is called with the request, the previous run and the plan."""
        raise NotImplementedError

    def is_installed(self) -> bool:
        """Whether a release of its library is installed that PyMC can use."""
        return find_spec(self.name) is not None

    def is_preferred(self, arguments: Mapping[str, Any]) -> bool:
        """Whether ``pm.sample`` picks it unasked for these `arguments`, if NUTS alone will do."""
        return False

    def shows_bars(self, options: Mapping[str, Any]) -> bool:
        """Whether these options of NUTS have it draw its own progress bars on the terminal."""
        return False

    def carried_over(self, earlier: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """Those of a previous run's options of NUTS that can stand beside the `given` ones."""
        return dict(earlier)

    # What its results look like.

    #: Statistics that no other sampler records. They outweigh a run's attributes in naming it.
    own_statistics: frozenset[str] = frozenset()
    #: The group in which it returns the variables on the unconstrained scale.
    unconstrained_group = "posterior"
    #: Whether it records minus the log density as ``lp``.
    negates_lp = False
    #: Whether releases of PyMC have recorded its ``lp`` with either sign.
    lp_sign_varies = False
    #: Whether its ``energy`` is known to be just the kinetic energy less the log density.
    has_plain_energy = False

    def returns_everything(self) -> bool:
        """Whether it returns its warm-up, and both scales in the posterior, whatever is asked."""
        return False

    def recorded_options(self, attrs: Mapping[str, Any]) -> dict[str, Any] | None:
        """The options of NUTS that it has recorded in a run's `attrs`, or None if it never does."""
        return None

    def shifts_energy(self, statistics: Collection[str]) -> bool:
        """Whether a run with these `statistics` has had a constant added to its energies by it."""
        return False
