"""From a bench file's settings to connected instruments, real or emulated."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from instruments.drivers.keysight import KeysightAnalyzer, KeysightGenerator
from instruments.drivers.pluto import PlutoAnalyzer, PlutoSource
from instruments.drivers.rohde_schwarz import RohdeSchwarzAnalyzer, RohdeSchwarzGenerator
from instruments.emulators.path import Device, RfPath
from instruments.emulators.rig import Emulators, families, serve
from instruments.errors import InputError, InstrumentError
from instruments.exchange_log import ExchangeLog
from instruments.interfaces import Analyzer, Source
from instruments.interlock import RfUnconfirmedError
from instruments.limits import Limits
from instruments.waveform import Waveform
from testbench.lab.amplifier import HardwareAmplifier, OnCapture
from testbench.lab.floor import Floor
from testbench.lab.rig_settings import AnalyzerSettings, HardwareSettings, SourceSettings
from testbench.measurements.distortion import measure_distortion
from testbench.ranges import Default
from testbench.roles.amplifiers import LinearAmplifier, amplify_as_scaled, backoff_of
from testbench.roles.bench import Bench
from testbench.roles.interfaces import Amplifier, Transmitter

PLUTO_NYQUIST_RATE_HZ = 5e6
"""Suits a Pluto, whose 20 MHz must hold both adjacent channels."""

# The emulated bench. Its limits leave room for peaks 16 dB above saturation, and for the tones of
# a Pluto, through a device that never compresses.
_SATURATION_INPUT_DBM = -25.0
_INPUT_LOSS_DB = 6.0
_GAIN_DB = 30.0
_GAIN_MARGIN_DB = 3.0
_MAX_INPUT_DBM = {"pluto": 2.0, "keysight": -5.0, "rs": -5.0}
_MAX_ANALYZER_DBM = {"pluto": 0.0, "keysight": 30.0, "rs": 30.0}
_OUTPUT_LOSS_DB = {"pluto": 35.0, "keysight": 10.0, "rs": 10.0}
_TWIN_BACKOFF_DB = 14.0  # as through a cable, the analyzer sees less than it will from the device


def limits_of(settings: HardwareSettings) -> Limits:
    return Limits(**settings.model_dump(include={field.name for field in fields(Limits)}))


def drivers(settings: HardwareSettings, log: ExchangeLog | None = None) -> tuple[Source, Analyzer]:
    """The two drivers, not yet connected."""
    source: Source
    match settings.source.driver:
        case "pluto":
            source = pluto = PlutoSource(**_arguments(settings.source), log=log)
            if settings.one_pluto:
                return pluto, pluto.analyzer(calibration_db=settings.analyzer.calibration_db)
        case "keysight":
            source = KeysightGenerator(**_arguments(settings.source), log=log)
        case "rs":
            source = RohdeSchwarzGenerator(**_arguments(settings.source), log=log)
    match settings.analyzer.driver:
        case "pluto":
            return source, PlutoAnalyzer(**_arguments(settings.analyzer), log=log)
        case "keysight":
            return source, KeysightAnalyzer(**_arguments(settings.analyzer), log=log)
        case "rs":
            return source, RohdeSchwarzAnalyzer(**_arguments(settings.analyzer), log=log)


def _arguments(table: SourceSettings | AnalyzerSettings) -> dict[str, Any]:
    """A table's keys are its driver's arguments, with the same defaults."""
    return table.model_dump(exclude_defaults=True, exclude={"driver"})


@contextmanager
def open_hardware(
    settings: HardwareSettings,
    *,
    armed: bool = False,
    log_path: Path | None = None,
    oversampling: int = Default.OVERSAMPLING,
    on_capture: OnCapture | None = None,
) -> Iterator[HardwareAmplifier]:
    """The bench's amplifier, for the length of the block.

    It connects on first use, so a dry run that only calls `plan` touches no instrument. Call
    `connect` to find a wrong address early. The exchange log is appended to.
    """
    with closing(ExchangeLog(log_path)) as log:
        amplifier = HardwareAmplifier(
            *drivers(settings, log),
            limits_of(settings),
            frequency_hz=settings.frequency_hz,
            saturation_input_dbm=settings.saturation_input_dbm,
            backoff_db=settings.backoff_db,
            drive_dbm=settings.drive_dbm,
            armed=armed,
            oversampling=oversampling,
            on_capture=on_capture,
        )
        amplifier.floor = Floor.stated(settings)
        with closing(amplifier):
            yield amplifier


@dataclass(frozen=True)
class EmulatedRig(Emulators):
    """Running emulators, and the settings that reach them. `path` holds their records."""

    settings: HardwareSettings

    @property
    def nyquist_rate_hz(self) -> float:
        """The paper's 20 MS/s, or what a Pluto in the rig allows."""
        has_pluto = "pluto" in (self.settings.source.driver, self.settings.analyzer.driver)
        return PLUTO_NYQUIST_RATE_HZ if has_pluto else Default.NYQUIST_RATE_HZ


@contextmanager
def emulated_rig(
    rig: str, device: Amplifier, *, seed: int = 0, timeout_s: float = 30.0
) -> Iterator[EmulatedRig]:
    """Serve a rig such as "pluto", "pluto+rs" or "exa-impaired", around a simulated device.

    The settings drive the device at its own `backoff_db`, as direct simulation would.
    """
    source, analyzer = families(rig)
    backoff_db = backoff_of(device)
    path = RfPath(
        _in_milliwatts(device, backoff_db),
        input_loss_db=_INPUT_LOSS_DB,
        output_loss_db=_OUTPUT_LOSS_DB[analyzer],
        seed=seed,
    )
    with serve(rig, path) as emulators:
        settings = HardwareSettings.model_validate(
            {
                "frequency_hz": 2.4e9,
                "max_device_input_dbm": _MAX_INPUT_DBM[source],
                "max_analyzer_input_dbm": _MAX_ANALYZER_DBM[analyzer],
                "max_gain_db": _GAIN_DB + _GAIN_MARGIN_DB,
                "input_loss_db": path.input_loss_db,
                "output_loss_db": path.output_loss_db,
                "saturation_input_dbm": _SATURATION_INPUT_DBM,
                "backoff_db": backoff_db,
                "source": {
                    "driver": source,
                    "address": emulators.source.address,
                    "timeout_s": timeout_s,
                },
                "analyzer": {
                    "driver": analyzer,
                    "address": emulators.analyzer.address,
                    "timeout_s": timeout_s,
                    "tx_terminated": analyzer == "pluto"
                    and emulators.analyzer is not emulators.source,
                },
            }
        )
        try:
            yield EmulatedRig(**vars(emulators), settings=settings)
        except InstrumentError as error:
            if path.device_error is None or isinstance(error, RfUnconfirmedError):
                raise
            raise path.device_error from error  # the silence was the simulated device's doing


def emulated_floor(
    rig: str, signal: Transmitter, bandwidth_hz: float | None, offset_hz: float | None
) -> Floor:
    """For this signal and these channels, measured on a twin of the rig with a linear device."""
    with (
        emulated_rig(rig, LinearAmplifier(backoff_db=_TWIN_BACKOFF_DB)) as twin,
        open_hardware(twin.settings) as cable,
    ):
        found = measure_distortion(
            Bench(signal, cable), blocks=32, bandwidth_hz=bandwidth_hz, offset_hz=offset_hz
        )
    figures = found.spectrum.worst.value, found.evm.value, found.output_power_db
    return Floor.stated(twin.settings).measured(*figures, gain_db=0.0)


def _in_milliwatts(device: Amplifier, backoff_db: float) -> Device:
    """Give a simulated amplifier a saturation power, and a gain for weak signals of 30 dB."""
    to_unit_power = 10 ** ((backoff_db - _SATURATION_INPUT_DBM) / 20)

    def unscaled(incident: Waveform) -> Waveform:
        return amplify_as_scaled(
            device, Waveform(incident.samples * to_unit_power, incident.rate_hz)
        )

    tone = np.exp(2j * np.pi * np.arange(1024) / 64, dtype=np.complex64)[None, :]
    weak = Waveform(tone * 10 ** ((_SATURATION_INPUT_DBM - 15) / 20), 4 * PLUTO_NYQUIST_RATE_HZ)
    gain = unscaled(weak).mean_power / weak.mean_power
    if not 0 < gain < math.inf:
        raise InputError("The emulated rig's device gives no finite output for a weak tone.")
    scale = 10 ** (_GAIN_DB / 20) / math.sqrt(gain)
    return lambda incident: Waveform(unscaled(incident).samples * scale, incident.rate_hz)
