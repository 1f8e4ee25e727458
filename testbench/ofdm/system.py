"""The dimensions of a UW-OFDM system."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.ranges import Default, require_between, require_whole

MAX_CARRIERS = 2048
MAX_OVERSAMPLING = 16
CHANNEL_WIDTH = 0.9
"""Width of the main and adjacent channels, over the Nyquist rate, which is also their spacing."""


@dataclass(frozen=True, init=False)
class System:
    """N `carriers`, a unique word of Nu `guard` samples, and Nr redundant dimensions.

    The defaults are the paper's system. For another N they scale with it: Nu = Nr = N / 4, and
    the zero carriers are DC and all beyond ±26/64 of the Nyquist rate.
    """

    carriers: int
    guard: int
    redundancy: int
    zero_carriers: tuple[int, ...]
    nyquist_rate_hz: float
    oversampling: int

    def __init__(
        self,
        carriers: int = Default.CARRIERS,
        guard: int | None = None,
        redundancy: int | None = None,
        zero_carriers: Iterable[int] | None = None,
        nyquist_rate_hz: float = Default.NYQUIST_RATE_HZ,
        oversampling: int = Default.OVERSAMPLING,
    ) -> None:
        require_whole("carriers (N)", carriers, 4, MAX_CARRIERS)
        guard = carriers // 4 if guard is None else guard
        require_whole("guard (Nu)", guard, 1, carriers - 1)
        redundancy = guard if redundancy is None else redundancy
        require_whole("redundancy (Nr)", redundancy, 1, carriers - 1)
        if redundancy < guard:
            raise InputError(
                f"redundancy (Nr = {redundancy}) cannot be less than guard (Nu = {guard}): "
                "each zero sample takes one redundant dimension. Raise Nr or lower Nu."
            )
        require_whole("oversampling", oversampling, 1, MAX_OVERSAMPLING)
        require_between("nyquist_rate_hz", nyquist_rate_hz, 1, 1e12)
        zeros = _zero_carriers(carriers, zero_carriers)
        if carriers - len(zeros) - redundancy < 1:
            raise InputError(
                f"{carriers} carriers, less {len(zeros)} zero and {redundancy} redundant ones, "
                "leave no room for data. Raise carriers, or lower redundancy and guard."
            )
        vars(self).update(
            carriers=int(carriers),
            guard=int(guard),
            redundancy=int(redundancy),
            zero_carriers=zeros,
            nyquist_rate_hz=float(nyquist_rate_hz),
            oversampling=int(oversampling),
        )

    @cached_property
    def used(self) -> Array:
        """DFT indices of the carriers that are not zero, rising."""
        return np.setdiff1d(np.arange(self.carriers), self.zero_carriers)

    @cached_property
    def frequencies(self) -> Array:
        """The used carriers' frequencies, in cycles per Nyquist sample."""
        return np.fft.fftfreq(self.carriers)[self.used]

    @property
    def data_symbols(self) -> int:
        """Nd."""
        return self.used.size - self.redundancy

    @property
    def rate_hz(self) -> float:
        """The oversampled rate, which the amplifier sees."""
        return self.nyquist_rate_hz * self.oversampling

    def inverse_dft(self) -> Array:
        """F: the unitary inverse DFT, `(carriers, used carriers)`."""
        turns = np.outer(np.arange(self.carriers), self.used) % self.carriers / self.carriers
        return np.exp(2j * np.pi * turns) / math.sqrt(self.carriers)

    def same_dimensions(self, other: "System") -> bool:
        """Whether one generator matrix serves both, as it does at any rate."""
        names = ("carriers", "guard", "redundancy", "zero_carriers")
        return all(getattr(self, name) == getattr(other, name) for name in names)


def _zero_carriers(carriers: int, given: Iterable[int] | None) -> tuple[int, ...]:
    if given is None:
        edge = 26 * carriers // 64
        return (0, *range(edge + 1, carriers - edge))
    indices = list(given)
    for index in indices:
        require_whole("Each of zero_carriers", index, -(carriers // 2), carriers - 1)
    zeros = sorted(int(index) % carriers for index in indices)
    if len(set(zeros)) < len(zeros):
        raise InputError("zero_carriers names a carrier twice (-k is the same as N - k).")
    return tuple(zeros)
