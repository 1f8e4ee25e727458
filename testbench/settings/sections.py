"""The settings of a run, as a bench file holds them. None stands for a default that depends."""

from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from testbench.lab.rig_settings import HardwareSettings

FORMAT_VERSION = 1

Scheme = Literal[
    "none",
    "slm",
    "pts",
    "prp",
    "prp-slm",
    "prp-pts",
    "tuned",
    "tuned-slm",
    "tuned-pts",
    "systematic",
    "cp-ofdm",
]
SCHEMES: tuple[Scheme, ...] = get_args(Scheme)
PAPER_SCHEMES = SCHEMES[:6]


def _keyword(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    word = value.strip().lower().replace("_", "-")
    return word.replace("-", "") if word.endswith("qam") else word


def _listed(value: Any) -> Any:
    """One value, or text with commas, stands for a list."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return [value] if isinstance(value, int | float) else value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("Input should be a number")
    return value


_Keyword = BeforeValidator(_keyword)
Number = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Blocks = Annotated[Whole, Field(ge=1, le=10**12)]
Backoff = Annotated[Number, Field(ge=-30, le=80)]
Ebn0 = Annotated[Number, Field(ge=-30, le=150)]
Schemes = Annotated[
    list[Annotated[Scheme, _Keyword]], Field(min_length=1), BeforeValidator(_listed)
]
_Steps = Field(min_length=1, max_length=200)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class SystemSettings(Section):
    carriers: Whole = 64
    guard: Whole | None = None
    redundancy: Whole | None = None
    zero_carriers: list[Whole] | None = None
    nyquist_rate_hz: Number | None = None
    oversampling: Whole = 4


class TransmitterSettings(Section):
    schemes: Schemes = list(PAPER_SCHEMES)
    modulation: Annotated[Literal["16qam", "qpsk", "64qam", "256qam"], _Keyword] = "16qam"
    shaping: Annotated[Literal["filtered", "block"], _Keyword] | None = None
    unique_word: Annotated[Literal["zero", "zadoff-chu"], _Keyword] | None = None
    unique_word_samples: list[tuple[Number, Number]] | None = None
    placement: Annotated[Literal["leading", "spread"], _Keyword] = "leading"
    slm_sequences: Whole = 4
    pts_subblocks: Whole = 4
    phases: Whole = 4
    pts_grouping: Annotated[Literal["interleaved", "adjacent"], _Keyword] = "interleaved"
    generator: str | None = None


class RappSettings(Section):
    type: Literal["rapp"] = "rapp"
    backoff_db: Backoff = 5.0
    knee: Number = 2.0
    am_pm_deg: Number = 0.0


class LinearSettings(Section):
    type: Literal["linear"] = "linear"
    backoff_db: Backoff = 5.0


class FittedSettings(Section):
    type: Literal["fitted"] = "fitted"
    model: str
    backoff_db: Backoff | None = None


SimulatedSettings = RappSettings | LinearSettings | FittedSettings
AMPLIFIERS: dict[str, type[BaseModel]] = {
    "rapp": RappSettings,
    "linear": LinearSettings,
    "fitted": FittedSettings,
    "hardware": HardwareSettings,
}


class ChannelSettings(Section):
    type: Annotated[Literal["rayleigh", "awgn", "ideal"], _Keyword] = "rayleigh"
    taps: Whole | None = None
    decay: Number = 0.1


class ReceiverSettings(Section):
    type: Annotated[Literal["blue", "lmmse"], _Keyword] = "blue"
    knowledge: Annotated[Literal["ideal", "estimated"], _Keyword] = "ideal"


class CountSettings(Section):
    blocks: Blocks | None = None


class AclrSettings(CountSettings):
    cross_check: bool = True


class BerSettings(CountSettings):
    ebn0_db: Annotated[list[Ebn0], _Steps, BeforeValidator(_listed)] = list(range(4, 33, 4))
    method: Annotated[Literal["count", "semi-analytic"], _Keyword] = "count"
    precision: Annotated[Number, Field(ge=1e-4, le=1)] = 0.1
    max_blocks: Blocks | None = None


class SweepSettings(CountSettings):
    aclr_target_db: Annotated[Number, Field(gt=0, le=150)] = 40.0
    backoffs_db: Annotated[list[Backoff], _Steps, BeforeValidator(_listed)] | None = None


class LimitSettings(Section):
    schemes: Schemes | None = None
    max_papr_db: Annotated[Number, Field(ge=0)] | None = None
    min_aclr_db: Annotated[Number, Field(gt=0)] | None = None
    max_evm_db: Annotated[Number, Field(le=0)] | None = None
    max_ber: Annotated[Number, Field(gt=0, le=1)] | None = None
    ber_ebn0_db: Ebn0 | None = None


class Settings(Section):
    format_version: Whole = FORMAT_VERSION
    title: Annotated[str, Field(max_length=200)] = ""
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    system: SystemSettings = SystemSettings()
    transmitter: TransmitterSettings = TransmitterSettings()
    amplifier: SimulatedSettings | HardwareSettings = Field(RappSettings(), discriminator="type")
    channel: ChannelSettings = ChannelSettings()
    receiver: ReceiverSettings = ReceiverSettings()
    papr: CountSettings = CountSettings()
    aclr: AclrSettings = AclrSettings()
    ber: BerSettings = BerSettings()
    sweep: SweepSettings = SweepSettings()
    limits: LimitSettings = LimitSettings()

    def with_values(self, section: str, **values: Any) -> "Settings":
        """A copy with some keys of one section replaced."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})

    def as_table(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)
