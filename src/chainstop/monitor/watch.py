from chainstop.runs.live import Run

__all__ = ["Run"]
