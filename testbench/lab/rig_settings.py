"""The bench file's `[amplifier]` table when its type is "hardware"."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from instruments.drivers.options import CHIP, LONGEST_TIMEOUT_S, TIMEOUT_S, VISA_LIBRARY, Chip
from testbench.ranges import BACKOFF_DB

Dbm = Annotated[float, Field(ge=-150, le=100, strict=True)]
Decibels = Annotated[float, Field(ge=-150, le=150, strict=True)]
Loss = Annotated[float, Field(ge=0, le=150, strict=True)]

_KEYS_OF_SOME_DRIVERS = {
    "calibration_db": ("pluto",),
    "chip": ("pluto",),
    "tx_terminated": ("pluto",),
    "visa_library": ("keysight", "rs"),
    "block_terminator": ("keysight", "rs"),
    "alc": ("keysight",),
}


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class _InstrumentSettings(_Table):
    driver: Literal["pluto", "keysight", "rs"]
    address: str = Field(min_length=1, max_length=300)
    timeout_s: float = Field(TIMEOUT_S, gt=0, le=LONGEST_TIMEOUT_S, strict=True)
    visa_library: str = VISA_LIBRARY
    chip: Chip = CHIP
    calibration_db: float | None = Field(None, ge=-40, le=40, strict=True)

    @field_validator("driver", "chip", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("address", mode="before")
    @classmethod
    def _trimmed(cls, value: Any) -> Any:
        return value.strip() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _keys_suit_the_driver(self) -> Self:
        for key in self.model_dump(exclude_defaults=True):
            if self.driver not in _KEYS_OF_SOME_DRIVERS.get(key, (self.driver,)):
                raise ValueError(f"{key} does not apply to the {self.driver} driver; remove it")
        return self


class SourceSettings(_InstrumentSettings):
    alc: bool = Field(False, strict=True)


class AnalyzerSettings(_InstrumentSettings):
    block_terminator: bool = Field(True, strict=True)
    tx_terminated: bool = Field(False, strict=True)


class HardwareSettings(_Table):
    """docs/hardware.md explains each key."""

    type: Literal["hardware"] = "hardware"
    frequency_hz: float = Field(ge=1e3, le=1e12, strict=True)
    max_device_input_dbm: Dbm
    max_analyzer_input_dbm: Dbm
    max_gain_db: Decibels
    max_device_output_dbm: Dbm | None = None
    input_loss_db: Loss = 0.0
    output_loss_db: Loss = 0.0
    saturation_input_dbm: Dbm | None = None
    backoff_db: float | None = Field(None, ge=BACKOFF_DB.low, le=BACKOFF_DB.high, strict=True)
    drive_dbm: Dbm | None = None
    floor_aclr_db: float | None = Field(None, gt=0, le=200, strict=True)
    floor_evm_db: float | None = Field(None, ge=-200, lt=0, strict=True)
    floor_analyzer_dbm: Dbm | None = None
    source: SourceSettings
    analyzer: AnalyzerSettings

    @property
    def one_pluto(self) -> bool:
        """Whether the same Pluto is both source and analyzer."""
        return self.source.driver == "pluto" and self.source.address == self.analyzer.address

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.backoff_db is not None and self.saturation_input_dbm is None:
            raise ValueError("a back-off needs saturation_input_dbm, which it is counted from")
        if (self.backoff_db is None) == (self.drive_dbm is None):
            raise ValueError("state the drive once: as backoff_db, or as drive_dbm")
        source, analyzer = self.source, self.analyzer
        if source.address == analyzer.address and {source.driver, analyzer.driver} != {"pluto"}:
            raise ValueError("source and analyzer have one address, which only a Pluto can")
        if analyzer.driver == "pluto" and not (self.one_pluto or analyzer.tx_terminated):
            raise ValueError(
                "a Pluto emits full-power tones from its TX port while it is tuned, even as an "
                "analyzer; put a 50 ohm load on that port, then set analyzer.tx_terminated = true"
            )
        return self

    def with_backoff(self, backoff_db: float) -> Self:
        """These settings at another drive, however it was stated. Validates again."""
        changed = self.model_dump() | {"backoff_db": backoff_db, "drive_dbm": None}
        return self.model_validate(changed)

    def to_toml(self) -> str:
        """The `[amplifier]` table and its two sub-tables, leaving out defaults."""
        import tomli_w

        table = {"type": self.type} | self.model_dump(exclude_defaults=True)
        return tomli_w.dumps({"amplifier": table})
