import io
import tarfile

import numpy as np
import pytest

from instruments.waveform import Waveform


@pytest.fixture(scope="session")
def band_noise():
    """Makes complex noise that fills `width` of the sample rate, centred on `center`."""

    def make(size, width=0.25, center=0.0, seed=0):
        spectrum = np.random.default_rng(seed).normal(size=2 * size).view(complex)
        return np.fft.ifft(spectrum * (abs(np.fft.fftfreq(size) - center) <= width / 2))

    return make


@pytest.fixture(scope="session")
def waveform(band_noise):
    return Waveform(7 * band_noise(600).reshape(3, 200), 61.44e6)


@pytest.fixture
def save(tmp_path):
    """Stores text or bytes under a name, and gives the path."""

    def store(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode("utf-8") if isinstance(content, str) else content)
        return path

    return store


@pytest.fixture(scope="session")
def tar():
    """Makes the bytes of a tar archive from names and contents."""

    def make(members, **attributes):
        buffer = io.BytesIO()
        with tarfile.open(fileobj=buffer, mode="w") as archive:
            for name, content in members.items():
                info = tarfile.TarInfo(name)
                info.size = len(content)
                for attribute, value in attributes.items():
                    setattr(info, attribute, value)
                archive.addfile(info, io.BytesIO(content))
        return buffer.getvalue()

    return make
