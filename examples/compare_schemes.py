"""A new scheme beside the paper's: python examples/compare_schemes.py FOLDER"""

import sys

import numpy as np

import testbench as tb


class SignFlips:
    """PRP, with whichever of eight fixed sign patterns gives a block the lowest peak."""

    candidates = 8

    def __init__(self):
        self.format = tb.UwOfdmTransmitter(tb.prp()).format
        shape = self.candidates, self.format.symbols_per_block
        self.signs = np.random.default_rng(1).choice(np.complex64([1, -1]), shape)

    def transmit(self, bits):
        symbols = self.format.constellation.modulate(bits)
        tries = [self.format.waveform(symbols * signs).samples for signs in self.signs]
        rotations = self.signs[np.abs(tries).max(axis=2).argmin(axis=0)]
        return tb.Transmission(self.format.waveform(symbols * rotations), rotations)


schemes = {"none": "none", "prp": "prp", "prp-slm": "prp-slm", "sign flips": SignFlips()}
comparison = tb.compare(schemes, tb.RappAmplifier(), measurements=["papr", "sweep"], blocks=4096)
print(comparison)
print("Report:", comparison.save(sys.argv[1] if len(sys.argv) > 1 else "results/sign-flips"))
