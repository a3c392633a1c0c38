"""How long a sender waits, and how much it dares to have on its way."""

from .settings import UdpSettings

FIRST_TIMEOUT, SHORTEST_TIMEOUT, LONGEST_TIMEOUT = 0.2, 0.02, 2.0
GRANULARITY = 0.005

FIRST_WINDOW = 10
SMALLEST_WINDOW = 4
"""With fewer, a loss would seldom be followed by a datagram that shows it."""
DECREASE = 0.7


class RoundTrip:
    """The estimator of RFC 6298, within bounds that suit a local network."""

    def __init__(self, fixed_timeout: float | None) -> None:
        self._fixed_timeout = fixed_timeout
        self.smoothed: float | None = None
        self._variation = self._latest = 0.0

    def measure(self, sample: float) -> None:
        self._latest = sample
        if self.smoothed is None:
            self.smoothed, self._variation = sample, sample / 2
        else:
            self._variation += (abs(self.smoothed - sample) - self._variation) / 4
            self.smoothed += (sample - self.smoothed) / 8

    def timeout(self, doublings: int = 0) -> float:
        if self._fixed_timeout:
            return self._fixed_timeout
        timeout = FIRST_TIMEOUT
        if self.smoothed is not None:
            timeout = max(self.smoothed + max(GRANULARITY, 4 * self._variation), SHORTEST_TIMEOUT)
        return min(timeout * (1 << min(doublings, 10)), LONGEST_TIMEOUT)

    @property
    def overtaking(self) -> float:
        """How long after its sending a datagram that has been overtaken is given up."""
        return 1.25 * max(self.smoothed or 0.0, self._latest) + 0.001


class CongestionWindow:
    """Slow start, then additive increase. All the losses of one window cause one decrease."""

    def __init__(self, settings: UdpSettings) -> None:
        self._is_on = settings.congestion_control
        self._largest = self._threshold = float(settings.window)
        self._smallest = min(SMALLEST_WINDOW, settings.window)
        self.size = min(FIRST_WINDOW, self._largest) if self._is_on else self._largest
        self._decreased_after = 0

    def handle_arrival(self, serial: int) -> None:
        if serial > self._decreased_after and self.size < self._largest:
            self.size += 1 if self.size < self._threshold else 1 / self.size

    def handle_loss(self, serial: int, latest_serial: int) -> None:
        if self._is_on and serial > self._decreased_after:
            self._decreased_after = latest_serial
            self.size = self._threshold = max(self.size * DECREASE, self._smallest)

    def handle_silence(self) -> None:
        """Even with no congestion control, or a peer that has vanished would be flooded."""
        self.size = self._smallest
