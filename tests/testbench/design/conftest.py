import numpy as np
import pytest

from testbench.measurements.runner import single_threaded


@pytest.fixture(autouse=True, scope="package")
def one_thread():
    with single_threaded():
        yield


@pytest.fixture(scope="session")
def null_basis():
    """Y, by SciPy from the definition of Q."""
    from scipy.linalg import dft, null_space

    def build(system):
        inverse = dft(system.carriers, "sqrtn").conj()[:, system.used]
        return null_space(inverse[-system.guard :])

    return build


@pytest.fixture(scope="session")
def assert_valid():
    """GᴴG = I, and Nu zeros at the end of each column's plain inverse DFT."""

    def check(generator):
        system, matrix = generator.system, generator.matrix
        assert matrix.shape == (system.used.size, system.data_symbols)
        assert np.abs(matrix.conj().T @ matrix - np.eye(system.data_symbols)).max() < 1e-13
        spectra = np.zeros((system.carriers, system.data_symbols), complex)
        spectra[system.used] = matrix
        assert np.abs(np.fft.ifft(spectra, axis=0, norm="ortho")[-system.guard :]).max() < 1e-13

    return check
