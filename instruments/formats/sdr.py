"""What software radios record: bare samples of any type, or a stereo `.wav`."""

import io
import re
import warnings
from dataclasses import replace

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields, variables
from instruments.formats.arb import MIN_SAMPLES
from instruments.formats.columns import HERTZ
from instruments.formats.levels import FULL_SCALE
from instruments.formats.names import SAMPLE_TYPES
from instruments.formats.recording import Doubt, Recording, Scale
from instruments.waveform import Array

TYPES = {"cu8": "u1", "cs8": "i1", "cs16": "<i2", "cs16-be": ">i2", "cu16": "<u2", "cs32": "<i4"}
TYPES |= {"cf32": "<f4", "cf32-be": ">f4", "cf64": "<f8"}
BYTE_ORDERS = {"little-endian": "cs16", "big-endian": "cs16-be"}

_RUN, _RUNS = 256, 512  # the evidence is this many runs of this many bytes
_NUMBER = r"(?<![a-z\d.])(\d+(?:\.\d+)?(?:e\d)?) ?"


def decode(data: bytes, suffix: str, layout: str | None) -> Recording:
    """Read I and Q in turn, of the type that `layout`, the extension or the values give."""
    stated = BYTE_ORDERS.get(layout or "", layout if layout in TYPES else SAMPLE_TYPES.get(suffix))
    shown = None if stated == SAMPLE_TYPES.get(suffix) == "cf32" else _evident_type(data)
    kind = stated or shown
    notes: list[str] = []
    if kind is None and suffix == ".bin" and _could_be_arb(data):
        kind = "cs16-be"
        notes.append(Doubt(f"The values show no type: read as Keysight's {_spelt(kind)}."))
    elif kind is None:
        raise InputError(
            "Its sample type is ambiguous: the values do not show it. Pass --layout cu8 (RTL-SDR), "
            "cs8 (HackRF), cs16 (USRP, Pluto, bladeRF), cs16-be (Keysight) or cf32 (GNU Radio)."
        )
    elif not stated:
        notes.append(f"Read as {_spelt(kind)}, which the values fit; --layout overrides this.")
    elif shown and shown != stated:
        doubt = f"Its values look like {_spelt(shown)}, not {_spelt(stated)}."
        if layout not in TYPES and "8" in shown + stated:
            raise InputError(f"{doubt} Pass --layout {shown}, or --layout {stated} to insist.")
        notes.append(Doubt(f"{doubt} If they are, pass --layout {shown}."))
    arb = suffix == ".bin" and kind.startswith("cs16")
    pairs = fields.unpack(data, TYPES[kind], 2)
    values, factor = _centred(pairs)
    return Recording(
        fields.combine(values[:, 0], values[:, 1], 1 / FULL_SCALE if arb else factor),
        format="Keysight .bin" if arb else f".{kind}",
        scale="unknown" if "f" in kind else "full scale",
        notes=tuple(notes),
    )


def decode_wav(data: bytes, name: str | None, layout: str | None) -> Recording:
    """Read the left channel as I and the right as Q."""
    from scipy.io import wavfile

    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            rate_hz, frames = wavfile.read(io.BytesIO(data))
    except Exception as error:  # pure Python, but with no one type of error
        raise InputError(
            f"It is truncated, compressed or not a WAV file. {fields.COPY_AGAIN}"
        ) from error
    fields.check_count(len(frames))
    values, factor = _centred(frames)
    stereo = frames.shape[1:] == (2,) and name is None
    samples = variables.choose({"": values}, name, layout or ("iq" if stereo else None), ".wav")
    notes = list(samples.notes)
    if any("EOF" in str(warning.message) for warning in caught):
        notes.append(Doubt("The file is shorter than its header says, so it was cut."))
    if 0 < rate_hz <= 48_000:
        notes.append(
            f"The header's {rate_hz:,} Hz is an audio rate, which some recorders write whatever "
            "the true one. If it is wrong, pass --rate."
        )
    scale: Scale = "unknown" if frames.dtype.kind == "f" else "full scale"
    scaled = samples.samples * factor
    return Recording(scaled, float(rate_hz) or None, None, ".wav", scale, notes=tuple(notes))


def with_name(recording: Recording, stem: str) -> Recording:
    """Add the rate and centre that gqrx, rtl_433, URH or a person put in a file's name."""
    stem = re.sub(r"(?<=-)(\d+)_(\d+[kmg](?:hz|sps))(?=-\d)", r"\1.\2", stem.lower())  # URH's point
    rates = [float(n) * HERTZ[f"{k}hz"] for n, k in re.findall(_NUMBER + "([kmg]?)sps", stem)]
    center_hz = None
    if match := re.search(r"_\d{6,8}_\d{6}_(\d+)_(\d+)_fc", stem):
        center_hz, rates = float(match[1]), [float(match[2])]
    elif match := re.search(_NUMBER + r"m_(\d+(?:\.\d+)?)k(?![a-z])", stem):
        center_hz, rates = float(match[1]) * 1e6, [float(match[2]) * 1e3]
    if recording.rate_hz is not None or len(set(rates)) != 1 or not 1e3 <= rates[0] < 1e12:
        return recording
    rate_hz = round(rates[0], 3)
    notes = (*recording.notes, f"The sample rate, {rate_hz:,.10g} Hz, is from the file's name.")
    return replace(recording, rate_hz=rate_hz, center_hz=center_hz or None, notes=notes)


def _spelt(kind: str) -> str:
    dtype = np.dtype(TYPES[kind])
    order = "" if dtype.itemsize == 1 else "big-endian " if "-be" in kind else "little-endian "
    return f"{kind} ({order}{dtype.name})"


def _centred(values: Array) -> tuple[Array, float]:
    """Values about zero, and the factor that makes an integer's full scale 1."""
    if values.dtype.kind == "f":
        return values, 1.0
    half = 2.0 ** (8 * values.itemsize - 1)
    if values.dtype.kind == "u":  # an RTL-SDR's zero lies between 127 and 128
        values = values.astype(np.float32) - (half - 0.5 * (values.itemsize == 1))
    return values, 1 / half


def _evident_type(data: bytes) -> str | None:
    """Floats, if the exponents are a signal's. Else the integers that take clearly fewest bits."""
    length = min(_RUN, len(data) // 16 * 16)
    if length < 128:
        return None
    runs = np.frombuffer(data, "u1", len(data) // length * length).reshape(-1, length)
    words = runs.view("u8")
    live = np.flatnonzero((words != words[:, :1]).any(axis=1))  # silence shows nothing
    runs = runs[live[:: live.size // _RUNS + 1]]
    if not runs.size:
        return None
    for kind in ("cf64", "cf32", "cf32-be"):
        half = np.dtype(TYPES[kind]).itemsize // 2
        if _are_floats(runs, TYPES[kind]) and not _are_floats(runs[:, half:-half], TYPES[kind]):
            return kind
    bits = {kind: _bits_per_byte(runs, dtype) for kind, dtype in TYPES.items() if "f" not in kind}
    bits["cs32"] += 0.3  # rare, and a strong tone in 16 bits can pass for it
    best, second = sorted(bits, key=lambda kind: bits[kind])[:2]
    shares = np.bincount(runs.ravel()) / runs.size
    entropy = -np.sum(shares * np.log2(shares, where=shares > 0, out=np.zeros_like(shares)))
    distinct = np.unique(runs.view("u4")).size
    clear = distinct > 4 and bits[second] - bits[best] > 0.03 + 1.5 / np.sqrt(distinct)
    # A few distinct values, as in unfiltered QPSK, fit no type and prove nothing.
    fits = clear and bits[best] < min(entropy + 2, 8.2) and best != "cu16"  # too rare to guess
    return best if fits and not _misread(runs.view(TYPES[best])) else None


def _misread(counts: Array) -> bool:
    """Whether runs of these integers do what no converter's do.

    They wrap from one limit to the other with no pile there, or their lowest byte has a pattern of
    its own though the signal spans many of its turns.
    """
    size, wide = counts.itemsize, counts.astype(np.int64)
    tops = ((wide >> 8 * size - 8) + 128 * (counts.dtype.kind == "i")).ravel()
    codes = np.bincount(tops, minlength=256)
    limits, beside = codes[[0, 255]].sum(), (codes[1:5].sum() + codes[251:255].sum()) / 4
    if beside > max(0.0015 * tops.size, 1) and 0.5 * beside < limits < 1.6 * beside + 2:
        return True
    pairs = wide.reshape(len(wide), -1, 2)
    busy = pairs.swapaxes(1, 2)[pairs.std(axis=1) > np.where(pairs.mean(axis=1) > 64, 70, 150)]
    busy = busy[(busy > wide.min()) & (busy < wide.max()) & (np.abs(busy) > 32)]
    moves = np.diff(pairs, axis=1)
    moves = moves.swapaxes(1, 2)[np.median(np.abs(moves), axis=1) > 200]
    return size > 1 and (_patterned(busy) or _patterned(moves[moves != 0]))


def _patterned(values: Array) -> bool:
    """Whether their lowest byte is far from uniform, and not just unused."""
    if not (lowest := values % 256).any():
        return False
    turns = np.exp(2j * np.pi / 256 * np.outer([1, 2, 3], lowest)).mean(axis=1)
    return bool(np.abs(turns).max() > 0.3 + 2 / np.sqrt(np.unique(values).size))


def _are_floats(runs: Array, dtype: str) -> bool:
    sizes = np.abs(np.ascontiguousarray(runs).view(dtype))
    sizes = sizes[sizes != 0]
    return sizes.size > 0 and np.mean((sizes > 1e-12) & (sizes < 1e10)) > 0.9


def _bits_per_byte(runs: Array, dtype: str) -> float:
    """The entropy of Gaussian I and Q of one power in each run, as they stand and once predicted.

    A wrong type mixes high bytes with low ones, or I with Q, and so looks like stronger noise.
    """
    counts = runs.view(dtype).reshape(len(runs), -1, 2)
    size = counts.itemsize
    step = int(np.gcd.reduce(counts.astype(np.int64), axis=None))  # 12 bits may sit at the top
    values = (counts - 2.0 ** (8 * size - 1) * (counts.dtype.kind == "u")) / step
    rails = np.array(
        [np.ptp(counts[..., n]) != 0 for n in (0, 1)]
    )  # the Q of a real signal costs nothing
    if not rails.any():
        return np.inf
    z = values[..., 0] * rails[0] + 1j * values[..., 1] * rails[1]
    varying = z - z.mean(axis=1, keepdims=True)
    power, variance = (np.mean(np.abs(part) ** 2, axis=1) for part in (z, varying))
    lagged = np.abs(np.mean(varying[:, 1:] * varying[:, :-1].conj(), axis=1))
    left = np.maximum(variance - lagged**2 / (variance + 1e-9), 0)
    bits = np.log2(1 + 2 * np.pi * np.e * np.array([power, left]) / rails.sum()) / 2
    return float(bits.mean() * rails.mean() / size)


def _could_be_arb(data: bytes) -> bool:
    """Whether samples keep within full scale as a generator's do, and are unlike 8-bit ones."""
    words = np.frombuffer(data, "u4", min(len(data), 1 << 22) // 4)
    distinct, counts = np.unique(words, return_counts=True)
    big, little = (
        np.hypot(*distinct.view(t).reshape(-1, 2).T, dtype=float) for t in (">i2", "<i2")
    )
    if len(data) < 4 * MIN_SAMPLES or big.max() > FULL_SCALE + 2:
        return False
    if distinct.size > 32:
        return bool(distinct.size >= MIN_SAMPLES and big.min() > FULL_SCALE / 2)
    high, low = (set(distinct.tobytes()[n::2]) for n in (0, 1))
    unlike = len(high & low) < len(high | low) * (1 if distinct.size <= 4 else 0.5)
    looped = counts.min() > 1 and low != {0} and big.max() <= 8 * little.max()
    return bool((unlike and looped) or not big.any())
