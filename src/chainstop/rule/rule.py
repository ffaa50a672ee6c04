"""The rule as one value, which docs/rule.md describes. Lengths are in kept draws per chain."""

from dataclasses import dataclass
from typing import Literal

from chainstop.criteria import Criterion
from chainstop.draws import Draws


@dataclass(frozen=True)
class Shape:
    """All that a rule may know of a run before it sees the draws.

    Attributes:
        walkers: Whether the chains are the walkers of ensembles, and so not independent.
        warmed_up: Whether the sampler had a warm-up of its own.
    """

    chains: int = 4
    walkers: bool = False
    warmed_up: bool = True

    @classmethod
    def of(cls, draws: Draws) -> "Shape":
        return cls(draws.chains, walkers=draws.ensemble is not None, warmed_up=not draws.auto_burn)


@dataclass(frozen=True)
class Floors:
    """The lengths before which `check` does not pass a saved run, and a live run does not stop."""

    saved: int = 0
    live: int = 0


@dataclass(frozen=True)
class Confirmation:
    """What a live run must show beyond one bare pass.

    Attributes:
        full_length: Before this length, it must also meet each criterion's early limit.
        growth: After that length, it must pass again when it is this many times as long.
    """

    full_length: int
    growth: float


@dataclass(frozen=True)
class StrayGuard:
    """When a chain counts as stranded away from the rest.

    Attributes:
        least_chains: With fewer chains than this, none is looked for.
        own_sd: Its mean must lie this many of its own sd from the median chain's,
        scatters: and this many times as far as the other chains' means scatter.
        mixed: Those means must scatter by less than this share of a chain's sd.
    """

    least_chains: int
    own_sd: float
    scatters: float
    mixed: float


@dataclass(frozen=True)
class StartGuard:
    """When opening draws count as a wild start.

    Attributes:
        least_sd: A chain must begin at least this many sd out.
        beyond: Its first draw must lie this many times as far out as any after the opening tenth,
        far_beyond: or this many times, if its second draw is back among the rest.
        shift: The opening must move a mean by this share of an sd,
        inflation: or multiply an sd by this much.
    """

    least_sd: float
    beyond: float
    far_beyond: float
    shift: float
    inflation: float


@dataclass(frozen=True)
class AutoBurn:
    """How ``burn="auto"`` finds the end of the transient.

    Attributes:
        false_cut: The chance, at one review, of cutting a stationary run.
        growth: A review falls whenever the run has grown by this factor.
        follows_slow: Whether to follow a transient that is too faint to show in any one block.
    """

    false_cut: float
    growth: float
    follows_slow: bool


@dataclass(frozen=True)
class RadvelBurn:
    """RadVel's burn-in, which ends when Gelman-Rubin falls to `gr` or N/τ reaches `afactor`."""

    gr: float
    afactor: float


@dataclass(frozen=True)
class Patience:
    """When ``give_up=True`` halts a run. For a fault that is final, one diagnosis is enough.

    Attributes:
        growth: The run is diagnosed whenever it has grown by this factor.
        in_a_row: This many diagnoses in a row must find that it is not mixing,
        least_draws: and it must be this long.
    """

    growth: float
    in_a_row: int
    least_draws: int


@dataclass(frozen=True, kw_only=True)
class Rule:
    """All that decides whether draws pass, and where a live run stops. `make_rule` makes one.

    Attributes:
        every: Draws per chain between checks.
        criteria: Those that take part, each with its threshold, streak and early limit.
        min_draws: The user's own floor, which takes the place of both `floors`.
        join_ensembles: Whether ensembles are joined end to end for τ, as RadVel does.
        burn: The draws to drop from the start, or "auto" to find them by `auto_burn`.
    """

    every: int
    criteria: tuple[Criterion, ...]
    floors: Floors = Floors()
    min_draws: int | None = None
    confirmation: Confirmation | None = None
    stray_guard: StrayGuard | None = None
    start_guard: StartGuard | None = None
    join_ensembles: bool = False
    burn: int | Literal["auto"] = 0
    auto_burn: AutoBurn | RadvelBurn
    give_up: bool = False
    patience: Patience

    @property
    def least_saved(self) -> int:
        """The length before which `check` does not pass a run."""
        if self.min_draws is None:
            return self.floors.saved
        return self.min_draws

    @property
    def least_live(self) -> int:
        """The length before which a live run does not stop."""
        if self.min_draws is None:
            return self.floors.live
        return self.min_draws

    @property
    def longest_streak(self) -> int:
        return max(criterion.consecutive for criterion in self.criteria)
