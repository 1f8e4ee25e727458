"""Your own transmitter, amplifier, channel and receiver, none of which inherits from ours."""

from dataclasses import dataclass, replace

import numpy as np

import testbench as tb


@dataclass(frozen=True)
class SalehAmplifier:
    """A travelling-wave tube. An input of mean power 1 is `backoff_db` below saturation."""

    backoff_db: float = 10.0

    def amplify(self, waveform):
        x = waveform.samples * 10 ** (-self.backoff_db / 20)
        u = np.abs(x) ** 2
        y = 2 * x / (1 + u) * np.exp(1j * np.pi / 3 * u / (1 + u))
        return tb.Waveform(y, waveform.rate_hz)


class ClippingTransmitter:
    """PRP, with its envelope limited to `clip_db` above the mean power."""

    def __init__(self, clip_db):
        self.inner = tb.UwOfdmTransmitter(tb.prp())
        self.format = self.inner.format
        self.limit = 10 ** (clip_db / 20)

    def transmit(self, bits):
        sent = self.inner.transmit(bits)
        x = sent.waveform.samples
        clipped = x / np.maximum(np.abs(x) / self.limit, 1)
        return replace(sent, waveform=tb.Waveform(clipped, sent.waveform.rate_hz))


class TwoRayChannel:
    """An echo 3 dB down and five samples late, with a new phase for each block."""

    def propagate(self, carriers, frequencies, rng):
        phases = rng.random((len(carriers), 1))
        response = (1 + 0.5**0.5 * np.exp(2j * np.pi * (phases - 5 * frequencies))) / 1.5**0.5
        return tb.Faded(carriers * response, response)


class ChannelInversionReceiver:
    """Divides by the channel, and makes no use of the redundancy."""

    def detect(self, carriers, response, generator, noise_power):
        return (carriers / response) @ generator.matrix.conj()


if __name__ == "__main__":
    bench = tb.Bench(
        ClippingTransmitter(8), SalehAmplifier(), TwoRayChannel(), ChannelInversionReceiver()
    )
    print(f"PAPR at CCDF 1e-3: {tb.measure_papr(bench, blocks=10_000).at(1e-3).value:.2f} dB")
    sweep = tb.sweep_backoff(bench, range(4, 21, 2), aclr_target_db=35, blocks=512)
    print(f"35 dB ACLR at {sweep.backoff.value:.2f} dB back-off")
    for point in tb.measure_ber(bench, [10, 20], blocks=5000).points:
        print(f"BER at {point.ebn0_db:g} dB: {point.ber:.2e}")
