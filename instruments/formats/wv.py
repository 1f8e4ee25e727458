"""R&S `.wv` waveforms: `{NAME: text}` tags around little-endian 16-bit samples."""

import math
import re
import unicodedata

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields
from instruments.formats.levels import FULL_SCALE, Encoded, to_integers
from instruments.formats.recording import Recording
from instruments.waveform import Waveform

MIN_SAMPLES = 512
MAX_TAGS = 100_000

_TAG = re.compile(rb"\s*\{([^{}:]{1,100}):")
_COUNTED = re.compile(r"(.+)-\s*(\d{1,18})")
_END = re.compile(rb"[\s\0]*\Z")


def encode(waveform: Waveform, *, headroom_db: float | None = 0.0, comment: str = "") -> Encoded:
    """A whole `.wv` file. Its checksum is 0, which tells the generator not to check."""
    pairs, levels = to_integers(waveform, headroom_db, least=MIN_SAMPLES)
    # Rounding can lift the peak a fraction of a count over full scale; a negative offset would
    # make the generator warn of clipping.
    rms_db, peak_db = (max(0.0, -20 * math.log10(level)) for level in (levels.rms, levels.peak))
    tags = {
        "TYPE": "SMU-WV,0",
        "COMMENT": _tag_text(comment),
        "CLOCK": f"{waveform.rate_hz:.17g}",
        "LEVEL OFFS": f"{rms_db:.6f},{peak_db:.6f}",
        "SAMPLES": str(levels.samples),
    }
    head = "".join(f"{{{name}:{text}}}" for name, text in tags.items() if text)
    head += f"{{WAVEFORM-{pairs.nbytes + 1}:#"
    payload = b"".join((head.encode("ascii"), pairs.astype("<i2", copy=False).data, b"}"))
    return Encoded(**vars(levels), payload=payload)


def _tag_text(text: str) -> str:
    """Printable ASCII that cannot close its tag or open another."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    plain = " ".join("".join(letters).split()).replace("{", "(").replace("}", ")")
    return re.sub(r"[^ -~]", "?", plain)


def decode(data: bytes) -> Recording:
    """Read a single- or multi-segment waveform."""
    if not re.match(rb"\s*\{TYPE:", data):
        raise InputError("It does not start with a TYPE tag, so it is not an R&S waveform.")
    tags, body = _split(data)
    kind, _, checksum = (part.strip() for part in tags["TYPE"].partition(","))
    if not kind.endswith("WV"):
        raise InputError(f"Its type is {kind!r:.40}, which is no waveform. Give an SMU-WV file.")
    if body is None:
        raise InputError(f"It has no WAVEFORM tag, so it is truncated. {fields.COPY_AGAIN}")
    pairs = fields.unpack(body, "<i2", 2)
    if (stated := fields.whole(tags.get("SAMPLES", len(pairs)), "SAMPLES")) != len(pairs):
        raise InputError(
            f"Its SAMPLES length tag says {stated:,}, but it holds {len(pairs):,} samples. "
            + fields.COPY_AGAIN
        )
    rate_hz = fields.positive(tags["CLOCK"], "CLOCK") if "CLOCK" in tags else None
    notes = []
    if kind.endswith("MWV"):
        notes.append("The segments of this multi-segment waveform are read end to end.")
        clocks = tags.get("MWV_SEGMENT_CLOCK", "").split(",")
        if len({fields.positive(clock, "MWV_SEGMENT_CLOCK") for clock in clocks if clock}) > 1:
            notes.append("The segments have different clocks, so no one rate fits them all.")
    if re.fullmatch(r"0*[1-9]\d{0,9}", checksum[:20]):
        words = np.frombuffer(body, "<u4")
        if int(np.bitwise_xor.reduce(words)) ^ 0xA50F74FF != int(checksum[:20]):
            notes.append("The checksum does not match: the file is damaged or uses another rule.")
    samples = fields.combine(pairs[:, 0], pairs[:, 1], 1 / FULL_SCALE)
    return Recording(samples, rate_hz, format="R&S .wv", scale="full scale", notes=tuple(notes))


def _split(data: bytes) -> tuple[dict[str, str], memoryview | None]:
    """The text tags and the sample bytes. Counted tags may hold braces, so go by their count."""
    tags: dict[str, str] = {}
    body, position = None, 0
    for _ in range(MAX_TAGS):
        if _END.match(data, position):
            return tags, body
        if not (tag := _TAG.match(data, position)):
            raise InputError(
                f"No tag starts at byte {position:,}, so the file is truncated or a length tag "
                f"is wrong. {fields.COPY_AGAIN}"
            )
        name, start = tag[1].decode("latin-1").strip(), tag.end()
        if name.startswith("WWAVEFORM"):
            raise InputError(
                "The waveform is encrypted, and only a licensed generator can play it. "
                "Record it with an analyzer, or save it without encryption."
            )
        counted, mark = _COUNTED.fullmatch(name), data.find(b"#", start, start + 2)
        if counted and mark >= 0:
            end = mark + int(counted[2])
            if data[end : end + 1] != b"}":
                raise InputError(
                    f"The tag {name!r} does not end where its length says ({len(data) - mark:,} "
                    "bytes follow), so the file is truncated or the length tag is wrong. "
                    + fields.COPY_AGAIN
                )
            if counted[1] == "WAVEFORM":
                body = memoryview(data)[mark + 1 : end]
        elif (end := data.find(b"}", start)) >= 0:
            tags[name] = data[start:end].decode("latin-1").strip()
        else:
            raise InputError(f"It is truncated inside the tag {name!r}. {fields.COPY_AGAIN}")
        position = end + 1
    raise InputError(f"It has over {MAX_TAGS:,} tags, which is the limit. Check the file.")
