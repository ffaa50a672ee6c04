"""Waiting on events, so that no test depends on how fast the machine is."""

import io
import time

#: Seconds after which a wait is taken to have hung. No test that passes comes near it.
HUNG = 600
HOUR = 3600

_monotonic = time.monotonic


def wait_until(condition):
    deadline = _monotonic() + HUNG
    while not condition():
        assert _monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def wait_for_a_signal():
    """Never return. The naps are short, since Python can miss a signal as a long wait begins."""
    while True:
        time.sleep(0.01)


class Clock:
    """Stands in for ``time.monotonic``. A test gets one from the `clock` fixture."""

    def __init__(self):
        self._stopped_at = None
        self._ahead = 0.0

    def __call__(self):
        return (self._stopped_at or _monotonic()) + self._ahead

    def stop(self):
        """From now on, time passes only by `advance`."""
        self._stopped_at = _monotonic()

    def advance(self, seconds):
        self._ahead += seconds

    def running_out_in_warm_up(self):
        """Settings of `sample` under which time runs out once there is warm-up to show."""
        clock = self

        class Status(io.StringIO):
            def write(self, text):
                clock.advance(HOUR)
                return super().write(text)

        return {"max_time": HOUR, "progress": Status()}
