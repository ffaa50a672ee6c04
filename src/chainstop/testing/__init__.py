"""For authors of criteria: chains whose truth is known, and a check of the contract.

Nothing here needs a test framework.
"""

from chainstop.testing.chains import (
    ar1,
    constant,
    drifting,
    heavy_tails,
    split_modes,
    stuck,
    unequal_scales,
)
from chainstop.testing.contract import Audit, ContractError, check_criterion

__all__ = [
    "Audit",
    "ContractError",
    "ar1",
    "check_criterion",
    "constant",
    "drifting",
    "heavy_tails",
    "split_modes",
    "stuck",
    "unequal_scales",
]
