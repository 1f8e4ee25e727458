"""A rig's own ACLR and EVM floor, and the bounds that it puts on a device's figures."""

import math
from dataclasses import dataclass, replace
from typing import Self

from instruments.errors import InputError
from testbench.lab.rig_settings import HardwareSettings

Bounds = tuple[float | None, float | None] | None
"""Low and high, in dB. An end is None if the device may have no error at all."""

MARGIN_DB = 10.0
_MOST_THROUGH_GAIN_DB = 8.0  # an uncalibrated Pluto may be several dB out


@dataclass(frozen=True)
class Floor:
    aclr_db: float | None = None
    evm_db: float | None = None
    analyzer_dbm: float | None = None
    """The level at which it was measured."""
    output_loss_db: float = 0.0

    @classmethod
    def stated(cls, rig: HardwareSettings) -> Self:
        return cls(rig.floor_aclr_db, rig.floor_evm_db, rig.floor_analyzer_dbm, rig.output_loss_db)

    def measured(
        self, aclr_db: float | None, evm_db: float | None, output_dbm: float, gain_db: float
    ) -> Self:
        """This rig's floor, from a measurement that must have had no device in it."""
        if gain_db > _MOST_THROUGH_GAIN_DB:
            raise InputError(
                f"The path has {gain_db:.1f} dB of gain, so this is not the rig's own floor. "
                "Put a cable in place of the device, check both losses, and use a new --out."
            )
        level_dbm = output_dbm - self.output_loss_db
        return replace(self, aclr_db=aclr_db, evm_db=evm_db, analyzer_dbm=level_dbm)

    def bench_keys(self) -> dict[str, float | None]:
        return {f"floor_{key}": getattr(self, key) for key in ("aclr_db", "evm_db", "analyzer_dbm")}

    def near(self, output_dbm: float, aclr_db: float | None, evm_db: float | None) -> list[str]:
        margin_db = MARGIN_DB + self._worsening_db(output_dbm)
        near = []
        if self.aclr_db and aclr_db is not None and aclr_db > self.aclr_db - margin_db:
            near.append("aclr")
        if self.evm_db and evm_db is not None and evm_db < self.evm_db + margin_db:
            near.append("evm")
        return near

    def aclr_bounds(
        self, aclr_db: float | None, output_dbm: float, compression_db: float | None = None
    ) -> Bounds:
        """Where the device's own ACLR lies. `compression_db` is the analyzer's, as an ACLR."""
        if self.aclr_db is None or aclr_db is None:
            return None
        compression = None if compression_db is None else -compression_db
        best, worst = self._bounds(-aclr_db, -self.aclr_db, output_dbm, compression)
        return -worst, None if best is None else -best

    def evm_bounds(
        self, evm_db: float | None, output_dbm: float, compression_db: float | None = None
    ) -> Bounds:
        if self.evm_db is None or evm_db is None:
            return None
        return self._bounds(evm_db, self.evm_db, output_dbm, compression_db)

    def _bounds(
        self, error_db: float, floor_db: float, output_dbm: float, compression_db: float | None
    ) -> tuple[float | None, float]:
        """The least and the most that an error can be without the rig's.

        The rig's distortion may be in phase with the device's or against it, so amplitudes add and
        subtract. Its in-band error also scales what the device makes, by up to twice its size.
        """
        error = _amplitude(error_db)
        doubt = _amplitude(floor_db + self._worsening_db(output_dbm)) + _amplitude(compression_db)
        doubt += 2 * error * _amplitude(self.evm_db)
        least_db = 20 * math.log10(error - doubt) if error > doubt else None
        return least_db, 20 * math.log10(error + doubt)

    def _worsening_db(self, output_dbm: float) -> float:
        """Below the level at which it was measured, the floor may be noise, which worsens."""
        if self.analyzer_dbm is None:
            return 0.0
        return max(0.0, self.analyzer_dbm - (output_dbm - self.output_loss_db))


def _amplitude(level_db: float | None) -> float:
    return 0.0 if level_db is None else 10 ** (level_db / 20)
