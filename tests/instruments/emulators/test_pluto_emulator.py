"""The emulated Pluto against unmodified pyadi-iio, and against a real Pluto's context."""

from xml.etree import ElementTree

import numpy as np
import pytest

from instruments.emulators.pluto_context import context_xml, power_up


@pytest.fixture
def pluto(emulators):
    served = emulators("pluto")
    import adi

    radio = adi.Pluto(served.source.address)
    radio.ctx.set_timeout(30_000)
    yield radio, served.path
    radio.tx_destroy_buffer()
    radio.rx_destroy_buffer()
    radio.close()


def transmit(radio, amplitude=2**14):
    radio.tx_lo = radio.rx_lo
    radio.tx_cyclic_buffer = True
    radio.tx(amplitude * 1j ** np.arange(64))


def test_every_name_format_and_value_is_a_real_plutos(shared_data):
    def describe(root):
        found = {}
        for device in root.iter("device"):
            found[device.get("id")] = device.get("name")
            for channel in device.iter("channel"):
                scan = channel.find("scan-element")
                key = device.get("id"), channel.get("type"), channel.get("id")
                found[key] = channel.get("name"), None if scan is None else scan.attrib
        return found

    real = ElementTree.parse(shared_data / "pluto" / "pluto.xml").getroot()
    assert describe(ElementTree.fromstring(context_xml())).items() <= describe(real).items()
    for (device, side, channel, name), value in power_up().items():
        where = f"channel[@id='{channel}'][@type='{side.lower()}']/" if channel else ""
        tag = "debug-attribute" if side == "DEBUG" else "attribute"
        theirs = real.find(f"device[@id='{device}']/{where}{tag}[@name='{name}']").get("value")
        assert theirs.replace("983040002", "983040000") == value, name  # that unit's own PLL


def test_half_scale_is_6_db_down_and_a_unit_signal_vanishes(pluto):
    radio, path = pluto
    transmit(radio)
    assert path.device_input_dbm == pytest.approx(7 - 10 - 6.02, abs=0.01)
    radio.tx_destroy_buffer()
    transmit(radio, 0.99)
    assert path.device_input_dbm < -70


def test_a_change_of_rate_emits_tones_resets_the_gain_and_costs_6_db(pluto):
    radio, path = pluto
    radio.tx_hardwaregain_chan0 = -80
    radio.sample_rate = 20e6
    assert path.greatest_device_dbm == pytest.approx(7, abs=0.01)
    assert radio.tx_hardwaregain_chan0 == -10
    transmit(radio)
    assert path.device_input_dbm == pytest.approx(7 - 10 - 6.02 - 6.02, abs=0.01)


def test_four_old_buffers_come_first(pluto):
    radio, _ = pluto
    radio.gain_control_mode_chan0 = "manual"
    radio.rx_hardwaregain_chan0 = 0
    radio.rx()
    transmit(radio)
    assert [np.abs(radio.rx()).mean() > 100 for _ in range(6)] == [False] * 4 + [True] * 2


def test_the_converter_clips_at_12_bits_unless_the_gain_is_automatic(pluto):
    radio, _ = pluto
    transmit(radio)
    assert np.abs(radio.rx()).max() < 1000
    radio.rx_destroy_buffer()
    radio.gain_control_mode_chan0 = "manual"
    parts = radio.rx().view(float)
    assert (parts.min(), parts.max()) == (-2048, 2047)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tx_lo", 5_000_000_000),
        ("tx_hardwaregain_chan0", 1),
        ("sample_rate", 80_000_000),
        ("gain_control_mode_chan0", "auto"),
    ],
)
def test_a_value_out_of_range_is_rejected(pluto, name, value):
    with pytest.raises(OSError, match="Errno 22"):
        setattr(pluto[0], name, value)


def test_too_much_bandwidth_is_clamped_without_a_word(pluto):
    pluto[0].rx_rf_bandwidth = 40_000_000
    assert pluto[0].rx_rf_bandwidth == 20_000_000
