"""What a run found. Each field has the name of its key in `results.json`."""

from collections.abc import Iterable
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from instruments.waveform import Array
from testbench.ofdm.system import CHANNEL_WIDTH
from testbench.roles.interfaces import Origin
from testbench.settings.sections import Settings

MEASUREMENTS = ("papr", "aclr", "sweep", "ber")
CCDF_LEVELS = {"1e-1": 1e-1, "1e-2": 1e-2, "1e-3": 1e-3}
CURVE_COLUMNS = {
    "ccdf": ("papr_db", "ccdf"),
    "psd": ("frequency_hz", "input_psd_db", "output_psd_db"),
    "analyzer_trace": ("frequency_hz", "level_dbm"),
}

Interval = tuple[float, float] | None
Bounds = tuple[float | None, float | None] | None
"""Where a rig's floor leaves the device's own figure. An end that is None is open."""


class Record(BaseModel):
    """An amplifier's readings, such as `input_dbm`, are further attributes."""

    model_config = ConfigDict(extra="allow")

    def reading(self, name: str) -> Any:
        return getattr(self, name, None)

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_unset=True)


class SchemeRow(Record):
    scheme: str
    candidates: int
    side_information_bits: int
    bits_per_block: int
    data_rate_bps: float | None
    origin: Origin


class PaprRow(SchemeRow):
    blocks: int
    papr_db: dict[str, float | None]
    papr_interval_db: dict[str, Interval]
    papr_gain_db: float | None
    papr_gain_interval_db: Interval
    peak_papr_db: float | None = None
    """Of a waveform from a file, whose levels are those of its samples."""


class Figures(Record):
    """At the amplifier's output."""

    blocks: int
    aclr_lower_db: float | None
    aclr_lower_interval_db: Interval
    aclr_upper_db: float | None
    aclr_upper_interval_db: Interval
    oobr_db: float | None
    evm_db: float | None
    evm_interval_db: Interval
    mask_margin_db: float | None = None
    output_power_db: float
    output_power_unit: str
    notes: list[str]
    near_floor: list[str] = []
    aclr_lower_bounds_db: Bounds = None
    aclr_upper_bounds_db: Bounds = None
    evm_bounds_db: Bounds = None

    @property
    def aclr_bounds_db(self) -> Bounds:
        """Of the worse side."""
        lower = self.aclr_db == self.aclr_lower_db
        return self.aclr_lower_bounds_db if lower else self.aclr_upper_bounds_db

    @property
    def aclr_db(self) -> float | None:
        """The worse side."""
        sides = self.aclr_lower_db, self.aclr_upper_db
        return min((side for side in sides if side is not None), default=None)


class DirectBer(Record):
    bits: int
    errors: int
    ber: float
    ber_low: float
    ber_high: float


class AclrRow(Figures, SchemeRow):
    input_aclr_lower_db: float | None
    input_aclr_upper_db: float | None
    input_oobr_db: float | None
    output_papr_db: dict[str, float | None]
    direct_ber: DirectBer | None


class BerFigure(Record):
    ebn0_db: float
    ber: float
    ber_low: float
    ber_high: float
    bits: int
    blocks: int
    errors: int | None
    converged: bool
    below_min_ber: bool = False
    upper_bound_only: bool


class BerRow(SchemeRow):
    points: list[BerFigure]
    notes: list[str]
    direct_ber: DirectBer | None = None


class SweepStep(Figures):
    backoff_db: float
    origin: Origin


class SweepRow(SchemeRow):
    aclr_target_db: float
    evm_target_db: float | None = None
    status: Literal["met", "never met", "met throughout"]
    limited_by: Literal["aclr", "evm", "mask"] | None = None
    backoff_at_target_db: float | None
    backoff_at_target_interval_db: Interval
    output_power_at_target_db: float | None
    output_power_at_target_interval_db: Interval
    power_gain_db: float | None
    power_gain_interval_db: Interval
    link_gain_db: float | None = None
    link_gain_interval_db: Interval = None
    required_ebn0_db: float | None = None
    required_ebn0_interval_db: Interval = None
    aclr_at_target_db: float | None = None
    evm_at_target_db: float | None = None
    mask_margin_db: float | None = None
    output_power_unit: str
    notes: list[str]
    points: list[SweepStep]
    near_floor: list[str] = []
    aclr_at_target_bounds_db: Bounds = None
    evm_at_target_bounds_db: Bounds = None


class Verdict(Record):
    scheme: str
    limit: str
    bound: float
    value: float | None
    verdict: Literal["pass", "fail", "too few blocks"]


class Channels(Record):
    bandwidth_hz: float
    offset_hz: float


class MaskPoints(Record):
    name: str
    offsets_hz: tuple[float, ...]
    levels_db: tuple[float, ...]


class Results(BaseModel):
    """`papr`, `aclr`, `sweep` and `ber` hold a row for each scheme, by its name."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    command: str
    emulate: str | None
    settings: Settings = Field(repr=False)
    sha256: dict[str, str]
    versions: dict[str, str]
    created: str = ""
    origin: Origin = "simulation"
    amplifier: str = ""
    credit: str = ""
    instruments: dict[str, str] = {}
    seed: int = 0
    baseline: str = "none"
    channels: Channels | None = None
    mask: MaskPoints | None = None
    papr: dict[str, PaprRow] = {}
    aclr: dict[str, AclrRow] = {}
    ber: dict[str, BerRow] = {}
    sweep: dict[str, SweepRow] = {}
    floor: dict[str, float | None] | None = None
    limits: list[Verdict] = []
    passed: bool = True
    headline: str = ""
    notes: list[str] = []
    finished: bool = True
    curves: dict[str, dict[str, Array]] = Field({}, exclude=True, repr=False)
    """For the figures, by kind and scheme. Those in `CURVE_COLUMNS` have a row for each column."""

    @property
    def schemes(self) -> list[str]:
        return self.settings.transmitter.schemes

    @property
    def aclr_channels(self) -> Channels:
        nyquist_hz = self.settings.system.nyquist_rate_hz or 0.0
        return self.channels or Channels(
            bandwidth_hz=CHANNEL_WIDTH * nyquist_hz, offset_hz=nyquist_hz
        )

    def as_json(self) -> dict[str, Any]:
        """The contents of `results.json`. A measurement that was not made has no key."""
        found = self.model_dump(mode="json", exclude={"settings", "limits", *MEASUREMENTS})
        found = {key: value for key, value in found.items() if key != "floor" or value}
        found |= {"settings": self.settings.as_table(), "limits": _as_json(self.limits)}
        rows = {kind: getattr(self, kind).values() for kind in MEASUREMENTS}
        return found | {kind: _as_json(rows[kind]) for kind in rows if rows[kind]}

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> Self:
        rows = {k: {row["scheme"]: row for row in document.get(k, [])} for k in MEASUREMENTS}
        return cls.model_validate(document | rows)


def _as_json(rows: Iterable[Record]) -> list[dict[str, Any]]:
    return [row.as_json() for row in rows]
