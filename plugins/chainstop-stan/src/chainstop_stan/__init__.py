"""Stop CmdStan when it has converged."""

from chainstop_stan._chain import StanError
from chainstop_stan._sample import sample

__all__ = ["StanError", "sample"]
