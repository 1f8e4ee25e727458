"""Each setting's range and default, for the bench file and the library alike."""

from typing import Final, NamedTuple

import numpy as np

from instruments.errors import InputError


class Range(NamedTuple):
    low: float
    high: float


BACKOFF_DB = Range(-30, 80)
EBN0_DB = Range(-30, 150)
ACLR_TARGET_DB = Range(1e-3, 150)
EVM_TARGET_DB = Range(-60, -6)
CLIP_LEVEL_DB = Range(-6, 20)
EXPANSION_DB = Range(0, 10)
PRECISION = Range(1e-4, 1)
MIN_BER = Range(0, 0.1)
LINK_BER = Range(1e-6, 0.1)
CHANNEL_HZ = Range(1e-3, 1e12)
MAX_BLOCKS = 10**12
MAX_POINTS = 200
MAX_SEED = 2**63 - 1
MAX_SCHEMES = 64
MAX_NAME_LENGTH = 60


class Default:
    CARRIERS, OVERSAMPLING, NYQUIST_RATE_HZ = 64, 4, 20e6
    MODULATION: Final = "16qam"
    SLM_SEQUENCES, PTS_SUBBLOCKS, PHASES = 4, 4, 4
    EXPANSION_DB = 3.0
    BACKOFF_DB, KNEE = 5.0, 2.0
    TAPS, DECAY = 16, 0.1
    PAPR_BLOCKS, ACLR_BLOCKS, SWEEP_BLOCKS, BER_BLOCKS = 100_000, 8192, 2048, 200_000
    PRECISION = 0.1
    ACLR_TARGET_DB, LINK_BER = 40.0, 1e-3


EVM_LIMITS_DB = {"qpsk": -13.0, "16qam": -19.0, "64qam": -25.0, "256qam": -32.0}
"""Those of 802.11, at code rate 3/4, or 5/6 for 256-QAM."""


def require_whole(name: str, value: object, low: int, high: int) -> None:
    """Refuse anything but a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not low <= value <= high:
        raise InputError(f"{name} must be from {low:,} to {high:,}, not {value:,}.")


def require_between(name: str, value: float, low: float, high: float) -> None:
    """Refuse NaN, and any number outside `low` to `high`."""
    if not low <= value <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {value:g}.")


def require_channels(bandwidth_hz: float | None, offset_hz: float | None) -> None:
    if bandwidth_hz is None:
        if offset_hz is not None:
            raise InputError("--offset places channels that have no width. Pass --bandwidth too.")
        return
    offset_hz = bandwidth_hz if offset_hz is None else offset_hz
    require_between("--bandwidth, in Hz,", bandwidth_hz, *CHANNEL_HZ)
    require_between("--offset, in Hz,", offset_hz, *CHANNEL_HZ)
    if offset_hz < bandwidth_hz:
        raise InputError(
            f"At an offset of {offset_hz:,.10g} Hz, channels {bandwidth_hz:,.10g} Hz wide overlap. "
            "Make --offset at least --bandwidth."
        )
