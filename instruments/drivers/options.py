"""The ranges and defaults of the drivers' arguments, which are a bench file's too."""

from typing import Literal

from instruments.errors import InputError

Chip = Literal["ad9363", "ad9364"]

CHIP: Chip = "ad9363"
VISA_LIBRARY = "@py"
TIMEOUT_S, LONGEST_TIMEOUT_S = 10.0, 3600


def check_timeout(timeout_s: float) -> None:
    if not 0 < timeout_s <= LONGEST_TIMEOUT_S:
        raise InputError(
            f"timeout_s is {timeout_s}. Give more than 0 and at most {LONGEST_TIMEOUT_S} seconds."
        )
