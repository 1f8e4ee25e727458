"""A colour, a marker and a line for each scheme of a run."""

import itertools
from collections.abc import Sequence
from typing import Any

# Okabe and Ito's colours, then Paul Tol's; both sets stay distinct with colour blindness.
_USUAL = {
    "none": ("#222222", "o"),
    "slm": ("#E69F00", "s"),
    "pts": ("#56B4E9", "^"),
    "prp": ("#009E73", "D"),
    "prp-slm": ("#D55E00", "v"),
    "prp-pts": ("#0072B2", "P"),
    "tuned": ("#CC79A7", "X"),
    "tuned-slm": ("#882255", "<"),
    "tuned-pts": ("#332288", ">"),
    "systematic": ("#999933", "p"),
    "cp-ofdm": ("#888888", "h"),
}
_SPARE = ("#44AA99", "*"), ("#AA4499", "d"), ("#661100", "8")
_LINES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))


class Palette:
    """The usual schemes keep their own. Others take those left, and then broken lines."""

    def __init__(self, schemes: Sequence[str]) -> None:
        looks = itertools.product(_LINES, (*_USUAL.values(), *_SPARE))
        taken = [("-", _USUAL[name]) for name in schemes if name in _USUAL]
        free = (look for look in looks if look not in taken)
        self._looks = {n: ("-", _USUAL[n]) if n in _USUAL else next(free) for n in schemes}

    def colour(self, scheme: str) -> str:
        return self._looks[scheme][1][0]

    def line(self, scheme: str) -> dict[str, Any]:
        return {"color": self.colour(scheme), "linestyle": self._looks[scheme][0]}

    def marked(self, scheme: str) -> dict[str, Any]:
        marker = self._looks[scheme][1][1]
        return self.line(scheme) | {"marker": marker, "markersize": 4, "linewidth": 1.3}
