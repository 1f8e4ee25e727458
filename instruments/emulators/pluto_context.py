"""The IIO devices, channels and attributes of the emulated Pluto, as they are at power-up."""

from xml.etree.ElementTree import Element, SubElement, tostring

PHY, DAC, ADC = "iio:device0", "iio:device2", "iio:device3"
Key = tuple[str, str, str, str]
"""Device, INPUT or OUTPUT or DEBUG or nothing, channel, and attribute."""

_NAMES = {PHY: "ad9361-phy", DAC: "cf-ad9361-dds-core-lpc", ADC: "cf-ad9361-lpc"}
_FORMATS = {DAC: "le:S16/16>>0", ADC: "le:S12/16>>0"}
_LABELS = {(PHY, "altvoltage0"): "RX_LO", (PHY, "altvoltage1"): "TX_LO"} | {
    (DAC, f"altvoltage{k}"): f"TX1_{'IQ'[k // 2]}_F{k % 2 + 1}" for k in range(4)
}
_ABOUT = {
    "hw_model": "Analog Devices PlutoSDR Rev.C (Z7010-AD9363A)",
    "hw_serial": "EMULATED",
    "fw_version": "v0.32",
    "ad9361-phy,model": "ad9363a",
}
# libiio validates the XML, and complains on standard error if it has no declarations.
_ELEMENTS = {
    "context": ("(context-attribute|device)*", "name description"),
    "context-attribute": ("EMPTY", "name value"),
    "device": ("(channel|attribute|debug-attribute)*", "id name"),
    "channel": ("(scan-element|attribute)*", "id type name"),
    "scan-element": ("EMPTY", "index format"),
    "attribute": ("EMPTY", "name"),
    "debug-attribute": ("EMPTY", "name"),
}


TX, RX = (PHY, "OUTPUT", "voltage0"), (PHY, "INPUT", "voltage0")
TX_LO, RX_LO = (PHY, "OUTPUT", "altvoltage1"), (PHY, "OUTPUT", "altvoltage0")
CHIP, DEBUG = (PHY, "", ""), (PHY, "DEBUG", "")
FIR_ON = (PHY, "INPUT", "out", "voltage_filter_fir_en")
Left = dict[str, dict[Key, str]]
"""For each name, what the last user's program wrote."""


def _filter(rate: int, factor: int, taps: list[int]) -> dict[Key, str]:
    rows = "".join(f"{tap},{tap}\n" for tap in taps + [0] * (128 - len(taps)))
    text = f"RX 3 GAIN -6 DEC {factor}\nTX 3 GAIN 0 INT {factor}\n{rows}"
    return {(*CHIP, "filter_fir_config"): text, FIR_ON: "1", (*RX, "sampling_frequency"): str(rate)}


STRAYS: Left = {
    "unity-gain filter": _filter(20_000_000, 2, [16384] * 4),
    "state machine": {(*CHIP, "ensm_mode"): "alert"},
    "calibration mode": {(*CHIP, "calib_mode"): "manual"},
    "loopback": {(*DEBUG, "loopback"): "1"},
    "test tone": {(*DEBUG, "bist_tone"): "1 0 0 0"},
    "test pattern": {(*DEBUG, "bist_prbs"): "1"},
    "tx port": {(*TX, "rf_port_select"): "B"},
    "rx port": {(*RX, "rf_port_select"): "B_BALANCED"},
    "external tx oscillator": {(*TX_LO, "external"): "1"},
    "external rx oscillator": {(*RX_LO, "external"): "1"},
    "rx power-down": {(*RX_LO, "powerdown"): "1"},
    "tx oscillator in band": {(*TX_LO, "frequency"): "2405000000", (*TX, "hardwaregain"): "0"},
    "interpolator": {(DAC, "OUTPUT", "voltage0", "sampling_frequency"): "an eighth"},
    "decimator": {(ADC, "INPUT", "voltage0", "sampling_frequency"): "an eighth"},
    **{
        f"{what} tracking": {(*RX, f"{what}_tracking_en"): "0"}
        for what in ("quadrature", "rf_dc_offset", "bb_dc_offset")
    },
    **{
        f"{side} {what} {k}": {(*converter, f"voltage{k}", f"calib{what}"): value}
        for side, converter in (("tx", (DAC, "OUTPUT")), ("rx", (ADC, "INPUT")))
        for what, value in (("scale", "1.9"), ("phase", "0.2"), ("bias", "200"))
        for k in range(2)
        if (side, what) != ("tx", "bias")
    },
}
CORRECTIONS: Left = {
    "crystal": {(*CHIP, "xo_correction"): "40007000"},
    "external lna": {(*DEBUG, "adi,elna-gain-mdB"): "3000"},
}


def power_up() -> dict[Key, str]:
    rate = {"sampling_frequency": "30720000"}
    oscillator = {
        "powerdown": "0",
        "external": "0",
        "frequency_available": "[325000000 1 3800000000]",
    }
    converter = rate | {
        "sampling_frequency_available": "[2083333 1 61440000]",
        "rf_bandwidth": "18000000",
    }
    groups = {
        (PHY, "OUTPUT", "altvoltage0"): oscillator | {"frequency": "2400000000"},
        (PHY, "OUTPUT", "altvoltage1"): oscillator | {"frequency": "2450000000"},
        (PHY, "INPUT", "voltage0"): converter
        | {
            "rf_port_select": "A_BALANCED",
            "quadrature_tracking_en": "1",
            "rf_dc_offset_tracking_en": "1",
            "bb_dc_offset_tracking_en": "1",
            "gain_control_mode": "slow_attack",
            "gain_control_mode_available": "manual fast_attack slow_attack hybrid",
            "hardwaregain": "71.000000 dB",
            "hardwaregain_available": "[-3 1 71]",
            "rf_bandwidth_available": "[200000 1 56000000]",
        },
        (PHY, "OUTPUT", "voltage0"): converter
        | {
            "rf_port_select": "A",
            "hardwaregain": "-10.000000 dB",
            "hardwaregain_available": "[-89.750000 0.250000 0.000000]",
            "rf_bandwidth_available": "[200000 1 40000000]",
        },
        (PHY, "INPUT", "out"): {"voltage_filter_fir_en": "0"},
        (PHY, "", ""): {
            "filter_fir_config": "FIR Rx: 0,0 Tx: 0,0",
            "ensm_mode": "fdd",
            "calib_mode": "auto",
            "xo_correction": "40000159",
            "xo_correction_available": "[39992159 1 40008159]",
            "tx_path_rates": path_rates(30_720_000),
        },
        (PHY, "DEBUG", ""): dict.fromkeys(
            ("loopback", "bist_tone", "bist_prbs", "adi,elna-gain-mdB"), "0"
        ),
    }
    for k in range(2):
        trim = rate | {"calibscale": "1.000000", "calibphase": "0.000000"}
        groups[DAC, "OUTPUT", f"voltage{k}"] = trim
        groups[ADC, "INPUT", f"voltage{k}"] = trim | {"calibbias": "0"}
    for k in range(4):
        groups[DAC, "OUTPUT", f"altvoltage{k}"] = {"raw": "1", "scale": "0.000000"}
    return {(*at, name): value for at, group in groups.items() for name, value in group.items()}


def path_rates(rate: int) -> str:
    stages = {"BBPLL": 32, "DAC": 4, "T2": 4, "T1": 2, "TF": 1, "TXSAMP": 1}
    return " ".join(f"{name}:{factor * rate}" for name, factor in stages.items())


def context_xml() -> bytes:
    root = Element("context", name="network", description="uwofdm-testbench emulator")
    for name, value in _ABOUT.items():
        SubElement(root, "context-attribute", name=name, value=value)
    devices = {key: SubElement(root, "device", id=key, name=name) for key, name in _NAMES.items()}
    channels: dict[tuple[str, str, str], Element] = {}
    for device, side, channel, name in power_up():
        if not channel:
            SubElement(devices[device], "debug-attribute" if side else "attribute", name=name)
            continue
        if (device, side, channel) not in channels:
            element = SubElement(devices[device], "channel", id=channel, type=side.lower())
            channels[device, side, channel] = element
            if (device, channel) in _LABELS:
                element.set("name", _LABELS[device, channel])
            elif device in _FORMATS:
                SubElement(element, "scan-element", index=channel[-1], format=_FORMATS[device])
        SubElement(channels[device, side, channel], "attribute", name=name)
    declarations = "".join(
        f"<!ELEMENT {tag} {content}>"
        + "".join(f"<!ATTLIST {tag} {name} CDATA #IMPLIED>" for name in attributes.split())
        for tag, (content, attributes) in _ELEMENTS.items()
    )
    head = f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{declarations}]>'
    return head.encode() + tostring(root)
