import math
import socket
from contextlib import closing

import numpy as np
import pytest

from instruments.drivers import visa
from instruments.drivers.keysight import KeysightGenerator
from instruments.emulators.scpi_values import Rejected
from instruments.errors import InputError, InstrumentError
from instruments.exchange_log import ExchangeLog
from instruments.interfaces import Tuning
from instruments.waveform import Waveform

VENDORS = ["keysight", "rs"]


def dbm(capture):
    return 10 * math.log10(capture.mean_power)


@pytest.mark.parametrize("rig", [*VENDORS, "keysight+rs", "rs+keysight"])
def test_each_vendors_volts_give_the_same_dbm(wired, tones, rig):
    assert dbm(wired(rig).record(tones({8: 1, 40: 0.3}), -17.5)) == pytest.approx(-17.5, abs=0.02)


@pytest.mark.parametrize("alc", [False, True])
def test_runs_of_zeros_do_not_change_a_keysights_level(wired, tones, alc):
    bench, waveform = wired("keysight", source={"alc": alc}), tones({8: 1})
    waveform.samples[:512] = 0
    bench.record(waveform)
    assert bench.path.device_input_dbm == pytest.approx(-20, abs=0.02)


@pytest.mark.parametrize("rig", VENDORS)
def test_an_unchanged_waveform_is_not_sent_again_until_a_reconnection(wired, tones, rig):
    bench, uploads = wired(rig), []
    for line, level, reconnect in [(8, -20, 0), (8, -25, 0), (9, -25, 0), (9, -25, 1)]:
        if reconnect:
            bench.source.close()
            bench.analyzer.close()
        assert dbm(bench.record(tones({line: 1}), level)) == pytest.approx(level, abs=0.02)
        uploads.append(bench.served.source.uploads)
    assert uploads == [1, 1, 2, 3]


def test_the_exchange_with_a_keysight_generator(wired, tones):
    bench = wired("keysight")
    bench.faults.watch()
    with bench.interlock.transmit(tones({8: 1}), 2.4e9, -20):
        pass
    sent = [message.text for message in bench.faults.messages if "?" not in message.text]
    assert [text[:50] for text in sent] == [
        "*CLS",
        ":OUTP OFF",
        ":POW:ALC OFF",
        ":POW:ALC:SEAR:REF RMS",
        ":OUTP:MOD OFF",
        ":RAD:ARB:STAT OFF",
        ':MMEM:DATA "WFM1:UWOFDM_TESTBENCH",',
        ':RAD:ARB:HEAD:RMS "WFM1:UWOFDM_TESTBENCH",' + sent[7][42:50],
        ':RAD:ARB:WAV "WFM1:UWOFDM_TESTBENCH"',
        ":RAD:ARB:SCL:RATE 20000000",
        ":FREQ 2400000000",
        ":POW -20",
        ":RAD:ARB:STAT ON",
        ":OUTP:MOD ON",
        ":OUTP ON",
        ":OUTP OFF",
    ]
    assert float(sent[7].partition(",")[2]) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("rig", "name", "value", "words"),
    [
        ("keysight", "offset", -20, "level offset"),
        ("rs", "offset", -20, "level offset"),
        ("rs", "limit", -25, "limited to -25 dBm"),
    ],
)
def test_a_setting_left_behind_that_falsifies_the_level(wired, tones, rig, name, value, words):
    bench = wired(rig)
    bench.served.source.values[name] = value
    with pytest.raises(InstrumentError, match=words):
        bench.record(tones({8: 1}))
    assert bench.path.greatest_device_dbm == -math.inf


def test_an_error_left_in_the_queue_does_not_spoil_the_next_try(wired, tones):
    bench = wired("rs")
    bench.served.source.values["offset"] = 3
    with pytest.raises(InstrumentError, match="level offset"):
        bench.record(tones({8: 1}))
    bench.served.source.values["offset"] = 0
    bench.faults.inject("error", "FORM IQP")
    with pytest.raises(InstrumentError, match="-240"):
        bench.record(tones({8: 1}))
    assert dbm(bench.record(tones({8: 1}))) == pytest.approx(-20, abs=0.02)


@pytest.mark.parametrize("rig", VENDORS)
def test_tripped_protection_is_reported(wired, tones, rig):
    bench = wired(rig)
    with (
        pytest.raises(InstrumentError, match="tripped"),
        bench.interlock.transmit(tones({8: 1}), 2.4e9, -20),
    ):
        bench.served.source.tripped = True


@pytest.mark.parametrize("rig", VENDORS)
def test_another_users_waveform_is_never_played(wired, tones, rig):
    bench = wired(rig)
    bench.record(tones({8: 1}))
    generator = bench.served.source
    generator.files["THEIRS"], generator.selected = generator.files[generator.selected], "THEIRS"
    with pytest.raises(InstrumentError, match="another waveform"):
        bench.record(tones({8: 1}))
    assert dbm(bench.record(tones({8: 1}))) == pytest.approx(-20, abs=0.02)


@pytest.mark.parametrize("rig", VENDORS)
def test_what_an_instrument_cannot_take_is_the_users_mistake(wired, tones, rig):
    bench = wired(rig)
    with pytest.raises(InputError, match=r"-222.*Lower the sample rate"):
        bench.record(Waveform(tones({8: 1}).samples, 400e6))
    bench.served.analyzer.widest_hz = 10e6
    with pytest.raises(InputError, match="both adjacent channels"):
        bench.record(tones({8: 1}))
    assert bench.path.greatest_device_dbm == -math.inf


def test_the_long_acp_reply_reads_as_the_short_one(wired, tones):
    bench, found = wired("keysight"), []
    for long in (False, True):
        bench.served.analyzer.long_acp_reply = long
        measure = bench.analyzer.set_up_aclr(Tuning(2.4e9, 20e6, 15e6, 0), 4.5e6, 5e6)
        with bench.interlock.transmit(tones({8: 1, -250: 0.1, 250: 0.01}), 2.4e9, -10):
            aclr = measure()
        found += [aclr.lower_db, aclr.upper_db]
    assert found == pytest.approx([20, 40, 20, 40], abs=0.05)


def test_an_analyzer_that_ends_a_block_with_no_line_feed(wired, tones):
    bench = wired("rs", analyzer={"block_terminator": False})
    bench.served.analyzer.block_terminator = False
    assert dbm(bench.record(tones({8: 1}))) == pytest.approx(-20, abs=0.02)


def test_samples_that_disagree_with_the_analyzers_own_power(wired, tones, monkeypatch):
    monkeypatch.setattr("instruments.drivers.keysight._PEAK_VOLTS_AT_0_DBM", 0.22361)
    with pytest.raises(InstrumentError, match="do not add up"):
        wired("keysight").record(tones({8: 1}))


def test_swapped_addresses_are_named_and_nothing_is_set(emulators):
    served = emulators("keysight")
    served.faults.watch()
    with pytest.raises(InstrumentError, match=r"N9030B.*swapped"):
        KeysightGenerator(served.analyzer.address).switch_off()
    assert [message.text for message in served.faults.messages] == ["*CLS", "*IDN?"]


def test_a_port_that_refuses_connections():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        source = KeysightGenerator(
            f"TCPIP::127.0.0.1::{bound.getsockname()[1]}::SOCKET", timeout_s=1
        )
        with pytest.raises(InstrumentError, match="Check its power, cable, address"):
            source.identify()


def test_an_upload_to_a_peer_that_stopped_reading_ends(monkeypatch):
    monkeypatch.setattr(visa, "_SLOWEST_UPLOAD_BYTES_PER_S", math.inf)
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        address = f"TCPIP::127.0.0.1::{deaf.getsockname()[1]}::SOCKET"
        with closing(visa.VisaLink(address, "@py", 0.3)) as link, pytest.raises(OSError):
            link.send(bytes(50_000_000))


def test_everything_works_without_the_backends_socket(wired, tones):
    bench = wired("rs")
    for driver in (bench.source, bench.analyzer):
        driver._connect()._socket = None
    assert dbm(bench.record(tones({8: 1}))) == pytest.approx(-20, abs=0.02)


@pytest.mark.parametrize(
    "address",
    ["", "?*", "192.0.2.10", "TCPIP::?*::INSTR", "ip:192.0.2.10", "TCPIP::192.0.2.10::x::SOCKET"],
)
def test_an_address_must_name_one_instrument(address):
    with pytest.raises(InputError, match="not a VISA address"):
        KeysightGenerator(address)


@pytest.mark.parametrize("timeout_s", [0, -1, math.inf, math.nan])
def test_a_timeout_must_be_finite(timeout_s):
    with pytest.raises(InputError, match="timeout_s"):
        KeysightGenerator("TCPIP::127.0.0.1::5025::SOCKET", timeout_s=timeout_s)


def test_the_log_holds_every_message_in_order(wired, tones, tmp_path):
    with closing(ExchangeLog(tmp_path / "run" / "exchange.log")) as log:
        bench = wired("rs", log=log)
        bench.faults.watch()
        bench.record(tones({8: 1}))
    header, *lines = (tmp_path / "run" / "exchange.log").read_text(encoding="utf-8").splitlines()
    fields = [line.split(" ", 3) for line in lines]
    for role, emulator in (("source", "rs generator"), ("analyzer", "rs analyzer")):
        sent = [text.partition("<")[0] for _, who, mark, text in fields if who + mark == role + ">"]
        assert sent == [m.text for m in bench.faults.messages if m.instrument == emulator]
    assert "format_version 1" in header
    assert any(text.startswith(f"<{8 * 8192} bytes") for *_, text in fields)


def test_a_full_disk_does_not_stop_rf_going_off(wired, tones, tmp_path, monkeypatch, caplog):
    def full(text):
        raise OSError("No space left on device")

    log = ExchangeLog(tmp_path / "exchange.log")
    bench = wired("rs", log=log)
    with bench.interlock.transmit(Waveform(np.ones(64, complex), 1e6), 1e9, -20):
        monkeypatch.setattr(log._file, "write", full)
    assert not bench.path.rf_on
    assert "log stops here" in caplog.text


@pytest.mark.parametrize(("range_dbm", "step_db"), [(-30, 10), (1, 20), (4, 20), (9, 20), (45, 50)])
def test_a_coarse_attenuator_takes_the_step_above(wired, tones, range_dbm, step_db):
    bench = wired("exa")
    for _ in range(2):
        assert dbm(bench.record(tones({8: 1}), -10, range_dbm)) == pytest.approx(-10, abs=0.05)
        assert bench.served.analyzer.values["attenuation"] == step_db


def test_the_error_queues_word_of_an_overload_and_of_its_end_is_no_fault(wired, tones):
    bench, log = wired("keysight"), []
    queue = bench.served.analyzer.queue
    bench.served.analyzer.queue = lambda code: log.append(code) or queue(code)
    flags = [bench.record(tones({8: 1}), 5, range_dbm).overloaded for range_dbm in (-10, 10)]
    assert flags == [True, False] and log == [780, 1780]


def test_the_if_filter_is_flat_although_choosing_the_measurement_makes_it_gaussian(wired, tones):
    assert dbm(wired("keysight").record(tones({350: 1}))) == pytest.approx(-20, abs=0.02)


def test_a_missing_option_costs_no_timeout_and_is_asked_for_once(wired, tones):
    bench = wired("rs")
    bench.served.source.lacks |= {"dpd", "other route"}
    bench.served.source.values["wideband"] = True  # after changing a setting, it asks again
    bench.faults.watch()
    for line in (8, 9):
        bench.record(tones({line: 1}))
    assert sum("DPD" in message.text for message in bench.faults.messages) == 2  # all, then alone


def test_a_failed_query_is_not_taken_for_a_missing_option(wired, tones):
    bench = wired("rs")
    bench.served.source.leave("correction")
    bench.served.source.lacks.add("dpd")
    dispatch = bench.served.source._dispatch

    def failing(header, arguments):
        if "CORR:STAT" in header:
            raise Rejected(-240)
        return dispatch(header, arguments)

    bench.served.source._dispatch = failing
    with pytest.raises(InstrumentError, match=r"user correction.*-240"):
        bench.record(tones({8: 1}))
    assert bench.path.greatest_device_dbm == -math.inf
