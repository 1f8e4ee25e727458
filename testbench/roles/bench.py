"""The four roles in a chain."""

from dataclasses import dataclass, field

from instruments.errors import InputError
from testbench.roles.amplifiers import RappAmplifier
from testbench.roles.channels import RayleighChannel
from testbench.roles.interfaces import Amplifier, Channel, Receiver, Transmitter
from testbench.roles.receivers import BlueReceiver
from testbench.roles.transmitters import UwOfdmTransmitter

_MEMBERS = {
    "transmitter": ("format", "transmit"),
    "amplifier": ("amplify",),
    "channel": ("propagate",),
    "receiver": ("detect",),
}


@dataclass(frozen=True)
class Bench:
    """bits -> transmitter -> amplifier -> channel -> receiver -> bits. Defaults are the paper's."""

    transmitter: Transmitter = field(default_factory=UwOfdmTransmitter)
    amplifier: Amplifier = field(default_factory=RappAmplifier)
    channel: Channel = field(default_factory=RayleighChannel)
    receiver: Receiver = field(default_factory=BlueReceiver)

    def __post_init__(self) -> None:
        for role, members in _MEMBERS.items():
            part = getattr(self, role)
            if isinstance(part, type):
                raise InputError(f"The {role} must be an instance: write {part.__name__}().")
            for member in members:
                if not hasattr(part, member):
                    raise InputError(f"{type(part).__name__} cannot be the {role}: no `{member}`.")
