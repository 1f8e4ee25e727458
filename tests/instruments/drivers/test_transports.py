"""VXI-11 and HiSLIP through the unmodified pyvisa-py, and the other ways in that VISA has."""

import math
from types import SimpleNamespace

import pytest

from instruments.drivers import visa
from instruments.drivers.keysight import KeysightGenerator
from instruments.errors import InputError, InstrumentError

PROTOCOLS = ["vxi11", "hislip"]


def dbm(capture):
    return 10 * math.log10(capture.mean_power)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("rig", ["exa", "rs"])
def test_a_capture_is_right_and_nothing_is_printed(wired, tones, capfd, rig, protocol):
    bench = wired(f"{rig}-{protocol}")
    assert ("hislip" in bench.source.address) == (protocol == "hislip")
    assert bench.source.address.endswith("::INSTR")
    assert dbm(bench.record(tones({8: 1, 40: 0.3}, 8192), -17.5)) == pytest.approx(-17.5, abs=0.02)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("suffix", ["", "-vxi11", "-hislip"])
@pytest.mark.parametrize("at", ["INIT:IMM", "MEM\\?", "PROT:TRIP", "OUTP1 OFF"])
def test_rf_goes_off_without_waiting_out_a_dropped_link(wired, tones, suffix, at):
    """The timeout is 30 s, and pyvisa-py alone waits 5 s to close. The sweep demands 1 s."""
    bench = wired(f"rs{suffix}")
    bench.record(tones({8: 1}))
    try:
        with bench.interlock.transmit(tones({8: 1}), 2.4e9, -20):
            bench.faults.inject("drop", at)
            bench.analyzer.capture()
    except InstrumentError as error:
        assert "RF MAY" not in str(error)
    assert bench.faults.fired and not bench.path.rf_on
    assert bench.path.went_off_at - bench.faults.fired_at < 4
    assert dbm(bench.record(tones({8: 1}))) == pytest.approx(-20, abs=0.02)


def test_a_reply_left_unread_is_not_taken_for_the_next(wired):
    bench = wired("rs-vxi11")
    bench.source._write("OUTP1:PROT:TRIP?")
    bench.source.close()
    assert "SMW200A" in bench.source.identify().description


def test_small_vxi11_blocks_do_not_use_up_the_timeout(wired, tones, monkeypatch):
    """pyvisa-py takes the whole time so far off what is left, at every block of a chunk."""
    from pyvisa_py import tcpip

    bench, ticks = wired("rs-vxi11", timeout_s=2), iter(range(10**9))
    bench.served.analyzer.front.block_bytes = 1024
    monkeypatch.setattr(tcpip, "time", SimpleNamespace(time=lambda: next(ticks) * 0.002))
    read, allowed = tcpip.Vxi11CoreClient.device_read, []

    def spy(self, link, size, timeout_ms, *rest):
        allowed.append(timeout_ms)
        return read(self, link, size, timeout_ms, *rest)

    monkeypatch.setattr(tcpip.Vxi11CoreClient, "device_read", spy)
    assert dbm(bench.record(tones({8: 1}))) == pytest.approx(-20, abs=0.02)
    assert min(allowed) > 1000


def test_a_hislip_block_that_ends_early_is_an_error_and_not_a_hang(wired, tones):
    bench = wired("rs-hislip")
    bench.faults.inject("torn", r"MEM\?")
    with pytest.raises(InstrumentError, match="bytes early"):
        bench.record(tones({8: 1}))
    assert not bench.path.rf_on


@pytest.mark.parametrize("suffix", ["", "-vxi11"])
def test_a_missing_option_that_silences_the_whole_message(wired, tones, suffix):
    bench = wired(f"rs{suffix}", timeout_s=1)
    bench.served.source.lacks.add("dpd")
    bench.served.source.drops_whole_message = True
    bench.served.source.leave("unit")
    with bench.interlock.transmit(tones({8: 1}), 2.4e9, -20):
        assert bench.path.device_input_dbm == pytest.approx(-20, abs=0.02)


def test_usb_without_its_library_names_the_key(monkeypatch):
    def refuse(address, **options):
        raise ValueError("Please install PyUSB to use this resource type.\nNo module named 'usb'")

    monkeypatch.setattr(visa, "resource_manager", lambda _: SimpleNamespace(open_resource=refuse))
    with pytest.raises(InputError, match=r"PyUSB.*visa_library"):
        KeysightGenerator("USB0::0x0957::0x1F01::MY1::INSTR").identify()


def test_a_gpib_link_starts_with_a_device_clear(monkeypatch):
    cleared = []
    resource = SimpleNamespace(visalib=None, session=0, clear=lambda: cleared.append(1))
    manager = SimpleNamespace(open_resource=lambda address, **options: resource)
    monkeypatch.setattr(visa, "resource_manager", lambda _: manager)
    visa.VisaLink("GPIB0::19::INSTR", "@ivi", 1)
    assert cleared == [1]
