import importlib.metadata
import math
import sys

import pytest

from testbench.lab.doctor import diagnose


def failures(settings=None):
    return {check.name: check for check in diagnose(settings) if check.status == "failed"}


def with_source(settings, **changes):
    return settings.model_copy(update={"source": settings.source.model_copy(update=changes)})


@pytest.mark.parametrize("rig", ["keysight", "rs", "pluto", "rs+pluto"])
def test_a_sound_bench_passes_with_no_rf_at_all(emulated_rig, rig):
    served = emulated_rig(rig)
    checks = {check.name: check for check in diagnose(served.settings)}
    assert "failed" not in {check.status for check in checks.values()}
    assert "RF is off" in checks["source"].detail and "EMULATED" in checks["analyzer"].detail
    assert served.path.greatest_device_dbm == -math.inf


def test_rf_that_was_left_on_is_switched_off(emulated_rig):
    served = emulated_rig("rs")
    served.source.values["output"] = True
    served.source.changed()
    assert served.path.rf_on
    assert failures(served.settings) == {} and not served.path.rf_on


def test_one_dead_instrument_does_not_hide_the_other(emulated_rig):
    served = emulated_rig("rs")
    served.faults.inject("vanish", 0)
    *_, source, analyzer = diagnose(served.settings)
    assert (source.status, source.instrument_fault, analyzer.status) == ("failed", True, "ok")
    assert "Check its power" in source.remedy


def test_a_malformed_address_is_the_users_mistake(emulated_rig):
    [check] = failures(with_source(emulated_rig("rs").settings, address="my generator")).values()
    assert "not a VISA address" in check.remedy and not check.instrument_fault


def test_a_missing_visa_library_has_a_remedy(emulated_rig, tmp_path):
    library = str(tmp_path / "visa.dll")
    found = failures(with_source(emulated_rig("rs").settings, visa_library=library))
    assert '"@py"' in found[f"VISA library {library}"].remedy


def test_missing_libiio_fails_only_a_pluto_bench(emulated_rig, monkeypatch):
    served = emulated_rig("rs")
    settings, address = served.settings, f"ip:127.0.0.1:{served.source.port}"
    monkeypatch.setitem(sys.modules, "adi", None)
    assert failures() == failures(settings) == {}
    found = failures(with_source(settings, driver="pluto", address=address))
    assert "To get it" in found["libiio"].remedy


@pytest.mark.parametrize(
    ("package", "version", "words"),
    [("instrumentkit", "0.6.0", "InstrumentKit 0.6.0"), ("pylibiio", "1.0", "1.0 is not pylibiio")],
)
def test_a_package_that_gets_in_the_way_is_named(monkeypatch, package, version, words):
    real = importlib.metadata.version
    monkeypatch.setattr(
        importlib.metadata, "version", lambda n: version if n == package else real(n)
    )
    [check] = failures().values()
    assert words in check.detail and "pip install" in check.remedy
