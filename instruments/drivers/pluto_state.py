"""The Pluto's attributes, the values that they need, and the filter that its level rests on."""

import numpy as np

from instruments.drivers.pluto_link import ADC, DAC, DEBUG, PHY, Attribute
from instruments.drivers.state import Setting, Table

TX_GAIN = Attribute(PHY, "voltage0", True, "hardwaregain")
TX_BANDWIDTH = Attribute(PHY, "voltage0", True, "rf_bandwidth")
TX_LO = Attribute(PHY, "altvoltage1", True, "frequency")
TX_POWERDOWN = Attribute(PHY, "altvoltage1", True, "powerdown")
RX_GAIN = Attribute(PHY, "voltage0", False, "hardwaregain")
RX_BANDWIDTH = Attribute(PHY, "voltage0", False, "rf_bandwidth")
RX_LO = Attribute(PHY, "altvoltage0", True, "frequency")
RATE = Attribute(PHY, "voltage0", False, "sampling_frequency")
DAC_RATE = Attribute(DAC, "voltage0", True, "sampling_frequency")
ADC_RATE = Attribute(ADC, "voltage0", False, "sampling_frequency")
FIR_ON = Attribute(PHY, "out", False, "voltage_filter_fir_en")
FIR = Attribute(PHY, "", False, "filter_fir_config")
CRYSTAL = Attribute(PHY, "", False, "xo_correction")
CRYSTAL_RANGE = Attribute(PHY, "", False, "xo_correction_available")

_CHIP: Table = (
    Setting("state machine", Attribute(PHY, "", False, "ensm_mode"), "fdd"),
    Setting("calibration mode", Attribute(PHY, "", False, "calib_mode"), "auto"),
    Setting("loopback", Attribute(PHY, DEBUG, False, "loopback"), "0"),
    Setting("test tone", Attribute(PHY, DEBUG, False, "bist_tone"), "0 0 0 0"),
    Setting("test pattern", Attribute(PHY, DEBUG, False, "bist_prbs"), "0"),
)
TRANSMITTER: Table = (
    *_CHIP,
    Setting("TX port", TX_GAIN._replace(name="rf_port_select"), "A"),
    Setting("external TX oscillator", TX_LO._replace(name="external"), "0"),
    *(
        Setting(f"TX {part} {what}", Attribute(DAC, f"voltage{k}", True, f"calib{what}"), needed)
        for k, part in enumerate("IQ")
        for what, needed in (("scale", "1.0"), ("phase", "0.0"))
    ),
)
RECEIVER: Table = (
    *_CHIP,
    Setting(
        "external LNA gain", Attribute(PHY, DEBUG, False, "adi,elna-gain-mdB"), "0", users=True
    ),
    Setting("RX port", RX_GAIN._replace(name="rf_port_select"), "A_BALANCED"),
    Setting("external RX oscillator", RX_LO._replace(name="external"), "0"),
    Setting("RX oscillator's power-down", RX_LO._replace(name="powerdown"), "0", required=True),
    Setting("quadrature tracking", RX_GAIN._replace(name="quadrature_tracking_en"), "1"),
    Setting("RF DC tracking", RX_GAIN._replace(name="rf_dc_offset_tracking_en"), "1"),
    Setting("baseband DC tracking", RX_GAIN._replace(name="bb_dc_offset_tracking_en"), "1"),
    *(
        Setting(f"RX {part} {what}", Attribute(ADC, f"voltage{k}", False, f"calib{what}"), needed)
        for k, part in enumerate("IQ")
        for what, needed in (("scale", "1.0"), ("phase", "0.0"), ("bias", "0"))
    ),
    Setting(
        "gain control",
        RX_GAIN._replace(name="gain_control_mode"),
        "manual",
        routine=True,
        required=True,
    ),
)


def filter_shape(rate_hz: float) -> tuple[int, int]:
    """The number of taps, and the factor by which they interpolate and decimate.

    Only these two can be read back. The taps are 16 fewer than the most that the rate allows,
    which is what other software loads, so that a filter of theirs shows.
    """
    if rate_hz <= 20e6:
        return 112, 4
    return (112 if rate_hz <= 40e6 else 80 if rate_hz <= 53_333_333 else 48), 2


def filter_gain(rate_hz: float) -> float:
    """In amplitude, when transmitting. The receiver's is 1."""
    return 2 / filter_shape(rate_hz)[1]


def filter_file(rate_hz: float) -> str:
    """A Kaiser-windowed low-pass, flat to 0.45 of the rate, whose taps add up to 2 in Q15."""
    count, factor = filter_shape(rate_hz)
    rejection_db = min(7.95 + 14.36 * (count - 1) * 0.1 / factor, 80.0)
    taps = np.sinc((np.arange(count) - (count - 1) / 2) / factor)
    taps *= np.kaiser(count, 0.1102 * (rejection_db - 8.7))
    rows = "".join(f"{tap},{tap}\n" for tap in np.rint(taps * (65536 / taps.sum())).astype(int))
    return f"RX 3 GAIN -6 DEC {factor}\nTX 3 GAIN 0 INT {factor}\n{rows}\n"
