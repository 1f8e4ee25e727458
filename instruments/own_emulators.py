"""The addresses at which this very process is serving an emulator.

Only these may be driven unarmed. A loopback address may be a tunnel to a real instrument, and an
identity is only a claim, so neither counts.
"""

import os

_served: set[tuple[int, str]] = set()


def add(address: str) -> None:
    _served.add((os.getpid(), address))


def remove(address: str) -> None:
    _served.discard((os.getpid(), address))


def serves(address: str) -> bool:
    return (os.getpid(), address) in _served
