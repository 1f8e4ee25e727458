from contextlib import ExitStack, closing
from types import SimpleNamespace

import numpy as np
import pytest

from instruments.drivers.keysight import KeysightAnalyzer, KeysightGenerator
from instruments.drivers.pluto import PlutoAnalyzer, PlutoSource
from instruments.drivers.rohde_schwarz import RohdeSchwarzAnalyzer, RohdeSchwarzGenerator
from instruments.emulators.path import RfPath
from instruments.emulators.rig import families, serve
from instruments.interfaces import Tuning
from instruments.interlock import Interlock
from instruments.limits import Limits
from instruments.waveform import Waveform
from testbench.pytest_plugin import require_libiio

SOURCES = {"keysight": KeysightGenerator, "rs": RohdeSchwarzGenerator, "pluto": PlutoSource}
ANALYZERS = {"keysight": KeysightAnalyzer, "rs": RohdeSchwarzAnalyzer}


@pytest.fixture
def tones():
    """`tones({k: a})` is the sum of a exp(2 pi j k n / samples), at 20 MS/s."""

    def make(lines, samples=1024):
        n = np.arange(samples)
        return Waveform(
            sum(a * np.exp(2j * np.pi * k * n / samples) for k, a in lines.items()), 20e6
        )

    return make


@pytest.fixture
def emulators():
    """Serves a rig whose source is cabled straight to its analyzer."""
    with ExitStack() as stack:

        def start(rig, device=lambda waveform: waveform):
            if "pluto" in rig:
                require_libiio()
            return stack.enter_context(serve(rig, RfPath(device)))

        yield start


@pytest.fixture
def wired(emulators):
    """Such a rig with its drivers, an interlock, and `record(waveform, dbm)`."""
    with ExitStack() as stack:

        def start(rig, *, limit_dbm=10.0, source=None, analyzer=None, **options):
            served, (source_family, analyzer_family) = emulators(rig), families(rig)
            options = {"timeout_s": 30} | options
            player = SOURCES[source_family](served.source.address, **options, **source or {})
            if served.analyzer is served.source:
                recorder = player.analyzer(**analyzer or {})
            elif analyzer_family == "pluto":
                recorder = PlutoAnalyzer(served.analyzer.address, **options, **analyzer or {})
            else:
                kind = ANALYZERS[analyzer_family]
                recorder = kind(served.analyzer.address, **options, **analyzer or {})
            for driver in (player, recorder):
                stack.enter_context(closing(driver))
            limits = Limits(
                max_device_input_dbm=limit_dbm, max_analyzer_input_dbm=30, max_gain_db=0
            )
            interlock = Interlock(player, limits)

            def record(waveform, dbm=-20.0, range_dbm=-10.0):
                tuning = Tuning(2.4e9, waveform.rate_hz, 0.7 * waveform.rate_hz, range_dbm)
                with interlock.transmit(
                    waveform, 2.4e9, dbm, lambda: recorder.configure(tuning, 8192)
                ):
                    return recorder.capture()

            return SimpleNamespace(
                source=player,
                analyzer=recorder,
                interlock=interlock,
                record=record,
                served=served,
                path=served.path,
                faults=served.faults,
            )

        yield start
