"""A chainstop plugin: every chain must be about as wide as the others."""

from typing import Any

import chainstop


def spread_ratio(idata: Any) -> Any:
    """For each scalar, the widest chain's standard deviation over the narrowest's."""
    spread = idata.posterior.std("draw")
    return spread.max("chain") / spread.min("chain")


@chainstop.hookimpl
def chainstop_criteria() -> list[chainstop.Criterion]:
    return [chainstop.Criterion("maxSpreadRatio", spread_ratio, below=1.2, default=False)]
