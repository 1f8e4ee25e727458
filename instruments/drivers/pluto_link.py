"""A connection to an ADALM-Pluto through pyadi-iio, with its silent failures made loud."""

import atexit
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from instruments.drivers.options import check_timeout
from instruments.errors import InputError, InstrumentError
from instruments.exchange_log import ExchangeLog
from instruments.interfaces import Identity
from instruments.interruptions import Interruptions
from instruments.waveform import Array

PHY, DAC, ADC = "ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc"
DEBUG = "debug"


class Attribute(NamedTuple):
    device: str
    channel: str
    """Empty for one of the device's own attributes, or `DEBUG`."""
    output: bool
    name: str

    def __str__(self) -> str:
        side = "out" if self.output else "in"
        place = {"": "", DEBUG: "debug/"}.get(self.channel, f"{side}_{self.channel}_")
        return f"{self.device}/{place}{self.name}"


def libiio_problem() -> str | None:
    """Why pyadi-iio cannot be used here, with the remedy; None if it can."""
    try:
        import adi  # noqa: F401
    except (ImportError, AttributeError, TypeError, OSError) as error:
        install = {
            "win32": "run the libiio 0.26 installer from Analog Devices",
            "darwin": "install the libiio 0.26 package from Analog Devices",
        }.get(sys.platform, "sudo apt-get install libiio0")
        return (
            f"The Pluto needs the native library libiio 0.2x, which did not load ({error}). "
            f"To get it: {install}. Keep pylibiio below 1.0."
        )
    return None


def check_address(address: str) -> None:
    """Refuse the short forms too, since libiio takes those as a request to search."""
    if not re.fullmatch(r"ip:[\w\[][\w.:%\[\]-]*|usb:\d+\.\d+(\.\d+)?", address, re.ASCII):
        raise InputError(
            f"{address!r} is not the address of one Pluto. Give one such as ip:192.168.2.1 or "
            "usb:1.4.5."
        )


class PlutoLink:
    """Any failed exchange drops the connection, and the next one makes a new one.

    Signals wait for each call to end: one raised inside pylibiio can leave a buffer half made.
    """

    def __init__(self, address: str, timeout_s: float, log: ExchangeLog | None) -> None:
        check_address(address)
        check_timeout(timeout_s)
        self.address = address
        self._timeout_s = timeout_s
        self._log = log or ExchangeLog()
        self._radio: Any = None
        self._channels: dict[tuple[str, str, bool], Any] = {}
        self._description: str | None = None
        self.has_our_filter = False
        """Whether it was loaded over this very connection. Its taps cannot be read back."""

    def identify(self) -> Identity:
        self._connect()
        description = self._description or ""
        return Identity(description, self.address, "serial EMULATED," in description)

    def close(self) -> None:
        if self._radio is not None:
            # A buffer that outlives its context crashes the interpreter.
            self.destroy_buffers()
            radio, self._radio = self._radio, None
            self._channels.clear()
            self.has_our_filter = False
            radio.close()
            atexit.unregister(self.close)

    def fault(self, text: str) -> InstrumentError:
        self._log.record("pluto", "!", text)
        return InstrumentError(f"The Pluto at {self.address} {text}")

    def has(self, attribute: Attribute) -> bool:
        self._connect()
        return attribute.name in self._attributes(attribute)

    def read(self, attribute: Attribute) -> str:
        with self._exchange(f"read {attribute}"):
            value: str = self._find(attribute).value
            self._log.record("pluto", "<", value)
            return value

    def number(self, attribute: Attribute) -> float:
        text = self.read(attribute)
        if not re.fullmatch(r"-?\d+(\.\d+)?( dB)?", text):
            self.close()
            raise self.fault(f"gave {text[:80]!r} for {attribute}, which is not a number.")
        return float(text.removesuffix(" dB"))

    def write(self, attribute: Attribute, value: object) -> None:
        with self._exchange(f"write {attribute} {str(value).partition(chr(10))[0]}"):
            self._find(attribute).value = str(value)

    def set(self, attribute: Attribute, value: float, tolerance: float = 0.0) -> None:
        self.write(attribute, value)
        self.expect(attribute, value, tolerance)

    def expect(self, attribute: Attribute, value: float, tolerance: float = 0.0) -> None:
        actual = self.number(attribute)
        if abs(actual - value) > tolerance:
            raise self.fault(
                f"has {attribute} = {actual:.12g}, not {value:.12g}. Check that its chip "
                "allows that, and that no other program is using it."
            )

    def play(self, codes: Array) -> None:
        self._connect()
        self.destroy_buffers()
        with self._exchange(f"push a cyclic buffer of {codes.size} samples"):
            self._radio.tx_cyclic_buffer = True
            self._radio.tx(codes)

    def record(self, samples: int) -> Array:
        """Use a new buffer each time: the kernel keeps old samples queued for an open one."""
        with self._exchange(f"read a new buffer of {samples} samples"):
            self._radio.rx_buffer_size = samples
            codes = np.asarray(self._radio.rx(), np.complex64)
            self._radio.rx_destroy_buffer()
            self._log.record("pluto", "<", f"{codes.size} samples")
            if codes.size != samples:
                raise ValueError(f"only {codes.size} samples came")
            return codes

    def destroy_buffers(self) -> None:
        if self._radio is not None:
            self._log.record("pluto", ">", "close any buffers")
            with Interruptions():
                self._radio.tx_destroy_buffer()
                self._radio.rx_destroy_buffer()

    def _find(self, attribute: Attribute) -> Any:
        return self._attributes(attribute)[attribute.name]

    def _attributes(self, attribute: Attribute) -> Any:
        key = attribute[:3]
        if key not in self._channels:
            device = self._radio.ctx.find_device(attribute.device)
            if attribute.channel in ("", DEBUG):
                self._channels[key] = (
                    device,
                    device.debug_attrs if attribute.channel else device.attrs,
                )
            else:
                channel = device.find_channel(attribute.channel, attribute.output)
                self._channels[key] = channel, channel.attrs if channel else {}
        return self._channels[key][1]

    def _connect(self) -> None:
        if self._radio is not None:
            return
        if problem := libiio_problem():
            raise InputError(problem)
        import adi
        import iio

        with self._guard(f"connect to {self.address}"):
            context = iio.Context(self.address)
            context.set_timeout(max(1, round(self._timeout_s * 1000)))
            model, serial, firmware = (
                context.attrs.get(key, "unknown") for key in ("hw_model", "hw_serial", "fw_version")
            )
            description = f"{model}, serial {serial}, firmware {firmware}"
            self._log.record("pluto", "<", description)
            if self._description not in (None, description):
                raise ValueError(f"it was {self._description} and is now {description}")
            self._radio = adi.Pluto(context)
            self._description = description
            atexit.register(self.close)

    @contextmanager
    def _exchange(self, what: str) -> Iterator[None]:
        self._connect()
        with self._guard(what):
            yield

    @contextmanager
    def _guard(self, what: str) -> Iterator[None]:
        self._log.record("pluto", ">", what)
        with Interruptions():
            try:
                yield
            except Exception as error:  # pyadi-iio raises bare ones
                traceback.clear_frames(error.__traceback__)  # their locals keep a buffer open
                self.close()
                raise self.fault(
                    f"failed to {what}: {error}. Check its cable and address, and that no other "
                    "program is using it, or raise timeout_s if it is only slow."
                ) from error
