"""The emulators against bytes built here from the instruments' manuals, with no driver."""

import struct
from contextlib import ExitStack, closing

import numpy as np
import pytest
import pyvisa
from hypothesis import given
from hypothesis import strategies as st

from instruments.emulators.path import RfPath
from instruments.emulators.rig import serve
from instruments.emulators.server import Request
from instruments.errors import InputError


@pytest.fixture
def talk(emulators):
    with ExitStack() as stack:

        def start(rig):
            served, manager = emulators(rig), pyvisa.ResourceManager("@py")
            ends = {"read_termination": "\n", "write_termination": "\n", "timeout": 30_000}
            source, analyzer = (
                stack.enter_context(closing(manager.open_resource(emulator.address, **ends)))
                for emulator in (served.source, served.analyzer)
            )
            return source, analyzer, served.path

        yield start


def send(instrument, *commands):
    """Send each command, and give the number of the first error."""
    return int(instrument.query("\n".join([*commands, "SYST:ERR?"])).partition(",")[0])


def upload(instrument, command, payload):
    instrument.write_raw(b"%b,#6%06d%b\n" % (command.encode(), len(payload), payload))
    return send(instrument)


def play_keysight(source, pairs, order=">", rms=None):
    payload = struct.pack(f"{order}{2 * len(pairs)}h", *np.ravel(pairs))
    assert upload(source, ':MEM:DATA "WFM1:A1"', payload) == 0
    header = [f':RAD:ARB:HEAD:RMS "WFM1:A1",{rms}'] if rms else []
    setup = [":POW:ALC OFF", ":POW:ALC:SEAR:REF RMS", ":FREQ 1 GHz", ":POW -10 dBm"]
    start = [':RAD:ARB:WAV "WFM1:A1"', ":RAD:ARB ON", ":OUTP ON"]
    assert send(source, *header, *setup, *start) == 0


@pytest.mark.parametrize(
    ("command", "code"),
    [
        (":SOURce:FREQuency:CW 2.4GHz", 0),
        ("freq 1e9;:pow -10", 0),
        (":RAD:ARB:RSC 50;SCL:RATE 1MHZ", 0),
        (":FREQU 1e9", -113),
        ("SOUR1:BB:ARB:STAT ON", -113),
        (":FREQ 7e9", -222),
        (":POW 1e999", -222),
        (":POW nan", -104),
        (":OUTP MAYBE", -224),
        (":RAD:ARB:STAT ON", -221),
        (':RAD:ARB:WAV "WFM1:#15;X"', -256),
    ],
)
def test_commands_are_taken_or_rejected_as_scpi_says(talk, command, code):
    assert send(talk("keysight")[0], command) == code


def test_a_rejected_value_leaves_the_old_one_and_others_are_rounded(talk):
    source = talk("keysight")[0]
    assert send(source, ":POW -10.004", ":POW 99") == -222
    assert float(source.query(":POW?")) == -10


def test_the_error_queue_overflows_and_survives_a_reset(talk):
    source = talk("rs")[0]
    codes = [send(source, *["NO"] * 40, "*RST")] + [send(source) for _ in range(30)]
    assert codes == [-113] * 29 + [-350, 0]


def test_a_keysight_reads_big_endian_and_trusts_the_stated_rms(talk):
    source, _, path = talk("keysight")
    play_keysight(source, [(0x0A3B, 0)] * 60, rms=0x0A3B / 32767)  # a line feed and a semicolon
    assert path.device_input_dbm == pytest.approx(-10, abs=0.001)
    play_keysight(source, [(0x0A3B, 0)] * 60, order="<", rms=0x0A3B / 32767)
    assert path.device_input_dbm == pytest.approx(-10 + 20 * np.log10(0x3B0A / 0x0A3B), abs=0.001)


def test_a_keysights_own_rms_leaves_out_runs_of_zeros(talk):
    source, _, path = talk("keysight")
    play_keysight(source, [(9000, 0)] * 30 + [(0, 0)] * 30)
    assert path.device_input_dbm == pytest.approx(-13.01, abs=0.01)


@pytest.mark.parametrize("samples", [58, 61])
def test_a_keysight_refuses_a_short_or_odd_waveform(talk, samples):
    assert upload(talk("keysight")[0], ':MMEM:DATA "WFM1:A"', bytes(4 * samples)) == -161


def test_an_rs_generator_takes_level_and_rate_from_the_tags(talk):
    source, _, path = talk("rs")
    body = struct.pack("<8h", 32767, 0, 0, 16384, -32767, 0, 10, -16384)
    head = b"{TYPE: SMU-WV,0}{CLOCK: 2e7}{LEVEL OFFS: %b,0.0}{SAMPLES: 4}{WAVEFORM-17: #"
    for tag, dbm in ((b"2.041147", -10), (b"5.041147", -7)):
        assert upload(source, "MMEM:DATA 'a.wv'", head % tag + body + b"}") == 0
        start = ["BB:ARB:WAV:SEL 'a'", "BB:ARB:STAT ON", "POW -10", "OUTP1 ON"]
        assert send(source, *start) == 0
        assert path.device_input_dbm == pytest.approx(dbm, abs=0.001)
    assert source.query("POW:PEP?") == "-4.96"
    assert float(source.query("BB:ARB:CLOC?")) == 2e7
    assert upload(source, "MMEM:DATA 'a.wv'", head % tag + body[:-4] + b"}") == -161


def test_keysight_samples_are_big_endian_peak_volts_with_a_carrier_offset(talk):
    source, analyzer, _ = talk("keysight")
    assert send(source, ":FREQ 1e9", ":POW 0", ":OUTP:MOD OFF", ":OUTP ON") == 0
    setup = [":INST:SEL BASIC", ":CONF:WAV", ":FREQ:CENT 1e9", ":WAV:SRAT 1e6", ":FORM REAL,32"]
    assert send(analyzer, *setup) == 0
    volts = analyzer.query_binary_values(":READ:WAV0?", is_big_endian=True, container=np.array)
    samples = volts[0::2] + 1j * volts[1::2]
    assert np.abs(samples).mean() == pytest.approx(0.31623, rel=1e-3)
    turn = np.angle(np.vdot(samples[:-1], samples[1:]))
    assert turn / (2 * np.pi) * 1e6 == pytest.approx(2000, abs=1)  # 2 ppm of 1 GHz


def test_rs_samples_are_little_endian_rms_volts_with_i_before_q(talk):
    source, analyzer, _ = talk("rs")
    assert send(source, "FREQ 1e9", "POW 0", "OUTP ON") == 0
    assert send(analyzer, "INST:CRE:NEW IQ,'a'", "FREQ:CENT 1e9", "FORM REAL,32") == 0
    i, q = analyzer.query_binary_values("TRAC:IQ:DATA?", container=np.array).reshape(2, -1)
    assert np.hypot(i, q) == pytest.approx(0.22361, rel=5e-3)
    assert send(analyzer, "INST:CRE:NEW IQ,'a'") == -224
    assert send(analyzer, "FORM:BORD SWAP") == -113


def test_a_brief_overload_is_latched_until_it_is_read(talk):
    source, analyzer, _ = talk("rs")
    assert (
        send(source, "POW 10", "OUTP ON") == send(analyzer, "INIT") == send(source, "OUTP 0") == 0
    )
    flags = [analyzer.query(f"STAT:QUES:POW:{part}?") for part in ("COND", "EVEN", "EVEN")]
    assert flags == ["0", "4", "0"]


@pytest.fixture(scope="module")
def all_four():
    with serve("keysight", RfPath(lambda w: w)) as one, serve("rs", RfPath(lambda w: w)) as other:
        yield one.source, one.analyzer, other.source, other.analyzer


@given(st.text("'\",;:? 01-.eE#x", max_size=8), st.none() | st.binary(max_size=12))
def test_no_argument_crashes_an_emulator(all_four, argument, payload):
    for emulator in all_four:
        forms = [form for form, _ in emulator.settings.values()] + list(emulator.commands())
        for form in forms:
            header = form.translate(dict.fromkeys(map(ord, "[]#")))
            emulator.execute(Request(f"{header} {argument}", payload), None, short=False)
        assert emulator.execute(Request("*CLS;*OPC?"), None, short=False).data == b"1\n"


@pytest.mark.parametrize("rig", ["", "tektronix", "rs+", "rs+rs+rs", "rs-real", "rs-"])
def test_an_unknown_rig_lists_the_known_ones(rig):
    with pytest.raises(InputError, match="pluto, keysight or rs"), serve(rig, RfPath(lambda w: w)):
        pass
