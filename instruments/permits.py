"""The leave to transmit, which an interlock issues and a source checks."""

from dataclasses import dataclass

from instruments.errors import InputError
from instruments.limits import Drive

in_force: dict[int, "Permit"] = {}
"""By the `id` of the source that holds each. Only the interlock writes here."""


@dataclass(frozen=True, eq=False)
class Permit:
    """Leave for one source to play one waveform, until the interlock takes it back."""

    drive: Drive
    frequency_hz: float
    power_dbm: float
    """Mean power at the source's connector."""

    def check(self, source: object) -> None:
        """Raise unless an interlock issued this very permit to `source` and it still holds."""
        if in_force.get(id(source)) is not self:
            raise InputError(
                "A source transmits only inside Interlock.transmit(), which checks arming and the "
                "power limits. Use that instead of calling the driver."
            )
