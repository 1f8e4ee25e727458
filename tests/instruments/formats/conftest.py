import io
import tarfile

import h5py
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


@pytest.fixture(scope="session")
def mat_7_3():
    """Makes the bytes of a MATLAB 7.3 file: HDF5 after a header, with each array transposed."""

    def fill(group, variables):
        for name, value in variables.items():
            if isinstance(value, dict):
                fill(group.create_group(name), value)
                continue
            text = isinstance(value, str)
            array = np.atleast_2d(np.uint16([*map(ord, value)]) if text else value).T.copy()
            if array.dtype.kind == "c":
                array = array.view([("real", "f8"), ("imag", "f8")])
            stored = group.create_dataset(name, data=array, compression="gzip")
            stored.attrs["MATLAB_class"] = np.bytes_("char" if text else "double")

    def make(variables):
        with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as file:
            fill(file, variables)
        return b"MATLAB 7.3 MAT-file".ljust(512) + buffer.getvalue()[512:]

    return make
