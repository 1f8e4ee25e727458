"""pytest fixtures that put a simulated device on an emulated rig.

pytest loads this in every project that has the package installed, so it imports nothing else
until a fixture is used.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from testbench.lab.amplifier import HardwareAmplifier
    from testbench.lab.rig import EmulatedRig
    from testbench.roles.interfaces import Amplifier


def require_libiio() -> None:
    """Skip the test if the Pluto's library is missing. With CI set, fail it instead."""
    from instruments.drivers.pluto_link import libiio_problem

    if problem := libiio_problem():
        if os.environ.get("CI"):
            pytest.fail(problem, pytrace=False)
        pytest.skip(problem)


@pytest.fixture
def emulated_rig() -> Iterator[Callable[..., EmulatedRig]]:
    """`emulated_rig("keysight", device)` serves a rig until the test ends.

    The device defaults to the paper's Rapp amplifier. A test that leaves RF on gets an error.
    """
    from testbench.lab import rig as rigs
    from testbench.roles.amplifiers import RappAmplifier

    started: list[EmulatedRig] = []
    with ExitStack() as stack:

        def start(rig: str, device: Amplifier | None = None, *, seed: int = 0) -> EmulatedRig:
            if "pluto" in rig.lower():
                require_libiio()
            device = RappAmplifier() if device is None else device
            started.append(stack.enter_context(rigs.emulated_rig(rig, device, seed=seed)))
            return started[-1]

        yield start
        if any(rig.path.rf_on for rig in started):
            pytest.fail("The test left RF on.", pytrace=False)


@pytest.fixture
def emulated_amplifier(
    emulated_rig: Callable[..., EmulatedRig],
) -> Iterator[Callable[..., HardwareAmplifier]]:
    """`emulated_amplifier("rs", device)` gives the device as measured through that rig."""
    from testbench.lab.rig import open_hardware

    with ExitStack() as stack:

        def connect(
            rig: str, device: Amplifier | None = None, *, seed: int = 0, oversampling: int = 4
        ) -> HardwareAmplifier:
            settings = emulated_rig(rig, device, seed=seed).settings
            return stack.enter_context(open_hardware(settings, oversampling=oversampling))

        yield connect
