"""What a peak-reduction scheme buys on a power amplifier.

The names here are the public API. Each is imported on first use, so that the command line starts
at once and simulation needs no instrument library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from instruments.errors import InputError, InstrumentError
    from instruments.waveform import Waveform
    from testbench.comparison.compare import compare
    from testbench.comparison.result import Comparison, load_results
    from testbench.design.optimise import design_generator
    from testbench.design.stored import load_design, tuned
    from testbench.exports.companion import load_reference
    from testbench.exports.writing import export_waveform
    from testbench.lab.amplifier import HardwareAmplifier
    from testbench.lab.rig import emulated_rig, open_hardware
    from testbench.measurements.ber import measure_ber
    from testbench.measurements.demodulation import demodulate
    from testbench.measurements.distortion import measure_aclr, measure_distortion
    from testbench.measurements.papr import measure_papr
    from testbench.measurements.runner import Runner
    from testbench.measurements.sweep import sweep_backoff
    from testbench.models.fitting import fit_amplifier
    from testbench.models.model import load_model
    from testbench.ofdm.generators import Generator, plain, prp, systematic
    from testbench.ofdm.system import System
    from testbench.roles.amplifiers import LinearAmplifier, RappAmplifier
    from testbench.roles.bench import Bench
    from testbench.roles.channels import AwgnChannel, IdealChannel, RayleighChannel
    from testbench.roles.fitted import FittedAmplifier
    from testbench.roles.interfaces import (
        Amplified,
        Amplifier,
        Channel,
        Faded,
        Receiver,
        Transmission,
        Transmitter,
    )
    from testbench.roles.receivers import BlueReceiver, LmmseReceiver
    from testbench.roles.reducers import Pts, Slm
    from testbench.roles.stages import Cfr, Dpd
    from testbench.roles.transmitters import CpOfdmTransmitter, UwOfdmTransmitter
    from testbench.settings.bench_file import load_settings

_EXPORTS = {
    "instruments.errors": "InputError InstrumentError",
    "instruments.waveform": "Waveform",
    "testbench.comparison.compare": "compare",
    "testbench.comparison.result": "Comparison load_results",
    "testbench.design.optimise": "design_generator",
    "testbench.design.stored": "load_design tuned",
    "testbench.measurements.ber": "measure_ber",
    "testbench.measurements.demodulation": "demodulate",
    "testbench.measurements.distortion": "measure_aclr measure_distortion",
    "testbench.measurements.papr": "measure_papr",
    "testbench.measurements.runner": "Runner",
    "testbench.measurements.sweep": "sweep_backoff",
    "testbench.models.fitting": "fit_amplifier",
    "testbench.models.model": "load_model",
    "testbench.roles.amplifiers": "LinearAmplifier RappAmplifier",
    "testbench.roles.bench": "Bench",
    "testbench.roles.channels": "AwgnChannel IdealChannel RayleighChannel",
    "testbench.roles.fitted": "FittedAmplifier",
    "testbench.lab.amplifier": "HardwareAmplifier",
    "testbench.roles.interfaces": (
        "Amplified Amplifier Channel Faded Receiver Transmission Transmitter"
    ),
    "testbench.roles.receivers": "BlueReceiver LmmseReceiver",
    "testbench.roles.reducers": "Pts Slm",
    "testbench.roles.stages": "Cfr Dpd",
    "testbench.roles.transmitters": "CpOfdmTransmitter UwOfdmTransmitter",
    "testbench.settings.bench_file": "load_settings",
    "testbench.exports.writing": "export_waveform",
    "testbench.exports.companion": "load_reference",
    "testbench.lab.rig": "emulated_rig open_hardware",
    "testbench.ofdm.generators": "Generator plain prp systematic",
    "testbench.ofdm.system": "System",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'testbench' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
