"""The settings of a run, as a bench file holds them. None stands for a default that depends."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_serializer

from testbench import ranges
from testbench.lab.rig_settings import HardwareSettings
from testbench.ranges import Default, Range
from testbench.settings.schemes import BUILT_IN, PAPER_SCHEMES, Recipe

FORMAT_VERSION = 1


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


def _within(span: Range) -> Any:
    return Field(ge=span.low, le=span.high)


_Keyword = BeforeValidator(_keyword)
Number = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Blocks = Annotated[Whole, Field(ge=1, le=ranges.MAX_BLOCKS)]
Backoff = Annotated[Number, _within(ranges.BACKOFF_DB)]
Ebn0 = Annotated[Number, _within(ranges.EBN0_DB)]
Hertz = Annotated[Number, _within(ranges.CHANNEL_HZ)]
_Steps = Field(min_length=1, max_length=ranges.MAX_POINTS)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class SystemSettings(Section):
    carriers: Whole = Default.CARRIERS
    guard: Whole | None = None
    redundancy: Whole | None = None
    zero_carriers: list[Whole] | None = None
    nyquist_rate_hz: Number | None = None
    oversampling: Whole = Default.OVERSAMPLING


class SignalSettings(Section):
    """The keys of [transmitter] that a scheme may set for itself."""

    modulation: Annotated[Literal["16qam", "qpsk", "64qam", "256qam"], _Keyword] = (
        Default.MODULATION
    )
    shaping: Annotated[Literal["filtered", "block"], _Keyword] | None = None
    unique_word: Annotated[Literal["zero", "zadoff-chu"], _Keyword] | None = None
    unique_word_samples: list[tuple[Number, Number]] | None = None
    placement: Annotated[Literal["leading", "spread"], _Keyword] = "leading"
    slm_sequences: Whole = Default.SLM_SEQUENCES
    pts_subblocks: Whole = Default.PTS_SUBBLOCKS
    phases: Whole = Default.PHASES
    pts_grouping: Annotated[Literal["interleaved", "adjacent"], _Keyword] = "interleaved"
    generator: str | None = None
    side_information: Annotated[Literal["ideal", "detected"], _Keyword] = "ideal"
    clip_level_db: Annotated[Number, _within(ranges.CLIP_LEVEL_DB)] | None = None
    dpd_expansion_db: Annotated[Number, _within(ranges.EXPANSION_DB)] = Default.EXPANSION_DB


class TransmitterSettings(SignalSettings):
    schemes: list[str] = list(PAPER_SCHEMES)
    waveform: str | None = None
    waveform_rate_hz: Hertz | None = None
    waveform_layout: str | None = None


class SchemeSettings(SignalSettings):
    name: str
    base: str
    class_name: str | None = None
    """Of an object from a script."""

    @model_serializer(mode="wrap")
    def _as_stated(self, dump: Any) -> dict[str, Any]:
        stated = {key: value for key, value in dump(self).items() if key in self.model_fields_set}
        return {"name": self.name, "base": self.base} | stated


class RappSettings(Section):
    type: Literal["rapp"] = "rapp"
    backoff_db: Backoff = Default.BACKOFF_DB
    knee: Number = Default.KNEE
    am_pm_deg: Number = 0.0


class LinearSettings(Section):
    type: Literal["linear"] = "linear"
    backoff_db: Backoff = Default.BACKOFF_DB


class FittedSettings(Section):
    type: Literal["fitted"] = "fitted"
    model: str
    backoff_db: Backoff | None = None


class OwnAmplifier(Section):
    type: Literal["python"] = "python"
    class_name: str
    backoff_db: Number | None = None


SimulatedSettings = RappSettings | LinearSettings | FittedSettings | OwnAmplifier
AMPLIFIERS: dict[str, type[BaseModel]] = {
    "rapp": RappSettings,
    "linear": LinearSettings,
    "fitted": FittedSettings,
    "hardware": HardwareSettings,
}


class ChannelSettings(Section):
    type: Annotated[Literal["rayleigh", "awgn", "ideal", "python"], _Keyword] = "rayleigh"
    taps: Whole | None = None
    decay: Number = Default.DECAY
    class_name: str | None = None


class ReceiverSettings(Section):
    type: Annotated[Literal["blue", "lmmse", "python"], _Keyword] = "blue"
    knowledge: Annotated[Literal["ideal", "estimated"], _Keyword] = "ideal"
    class_name: str | None = None


class CountSettings(Section):
    blocks: Blocks | None = None


class AclrSettings(CountSettings):
    cross_check: bool = True
    bandwidth_hz: Hertz | None = None
    offset_hz: Hertz | None = None
    mask: str | None = None


class BerSettings(CountSettings):
    ebn0_db: Annotated[list[Ebn0], _Steps, BeforeValidator(_listed)] = list(range(4, 33, 4))
    method: Annotated[Literal["count", "semi-analytic"], _Keyword] = "count"
    precision: Annotated[Number, _within(ranges.PRECISION)] = Default.PRECISION
    max_blocks: Blocks | None = None
    min_ber: Annotated[Number, _within(ranges.MIN_BER)] | None = None


class SweepSettings(CountSettings):
    aclr_target_db: Annotated[Number, _within(ranges.ACLR_TARGET_DB)] = Default.ACLR_TARGET_DB
    evm_target_db: Annotated[Number, _within(ranges.EVM_TARGET_DB)] | None = None
    link_ber: Annotated[Number, _within(ranges.LINK_BER)] = Default.LINK_BER
    backoffs_db: Annotated[list[Backoff], _Steps, BeforeValidator(_listed)] | None = None


class LimitSettings(Section):
    schemes: list[str] | None = None
    max_papr_db: Annotated[Number, Field(ge=0)] | None = None
    min_aclr_db: Annotated[Number, Field(gt=0)] | None = None
    max_evm_db: Annotated[Number, Field(le=0)] | None = None
    min_mask_margin_db: Number | None = None
    max_ber: Annotated[Number, Field(gt=0, le=1)] | None = None
    ber_ebn0_db: Ebn0 | None = None


class Settings(Section):
    format_version: Whole = FORMAT_VERSION
    title: Annotated[str, Field(max_length=200)] = ""
    seed: Annotated[Whole, Field(ge=0, le=ranges.MAX_SEED)] = 0
    system: SystemSettings = SystemSettings()
    transmitter: TransmitterSettings = TransmitterSettings()
    scheme: list[SchemeSettings] = []
    amplifier: SimulatedSettings | HardwareSettings = Field(RappSettings(), discriminator="type")
    channel: ChannelSettings = ChannelSettings()
    receiver: ReceiverSettings = ReceiverSettings()
    papr: CountSettings = CountSettings()
    aclr: AclrSettings = AclrSettings()
    ber: BerSettings = BerSettings()
    sweep: SweepSettings = SweepSettings()
    limits: LimitSettings = LimitSettings()

    def with_values(self, section: str, **values: Any) -> Self:
        """A copy with some keys of one section replaced."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})

    def with_defaults(self, section: str, **values: Any) -> Self:
        """The same, for those of the keys that have no value yet."""
        unset = {k: v for k, v in values.items() if getattr(getattr(self, section), k) is None}
        return self.with_values(section, **unset)

    def own_scheme(self, name: str) -> SchemeSettings | None:
        return next((table for table in self.scheme if table.name == name), None)

    def of_scheme(self, name: str) -> tuple[Recipe | None, TransmitterSettings]:
        """A scheme's parts, or None for an object from a script, and its keys."""
        if (table := self.own_scheme(name)) is None:
            return BUILT_IN[name], self.transmitter
        stated = table.model_fields_set & set(SignalSettings.model_fields)
        if stated & (words := {"unique_word", "unique_word_samples"}):
            stated |= words
        keys = {key: getattr(table, key) for key in stated}
        return BUILT_IN.get(table.base), self.transmitter.model_copy(update=keys)

    def as_table(self) -> dict[str, Any]:
        return self.model_dump(
            mode="json", exclude_none=True, exclude=set() if self.scheme else {"scheme"}
        )
