"""Fails a build when ACLR, measured through emulated instruments, misses a limit."""

import testbench as tb

LIMIT_DB = 35


def test_aclr_meets_the_limit(emulated_amplifier):
    amplifier = emulated_amplifier("keysight", tb.RappAmplifier(knee=2, backoff_db=8))
    bench = tb.Bench(tb.UwOfdmTransmitter(tb.prp(), tb.Pts()), amplifier)
    aclr = tb.measure_aclr(bench, blocks=512)
    assert min(aclr.lower_db, aclr.upper_db) >= LIMIT_DB
