"""R&S `.iq.tar`: an XML description and a file of little-endian samples in a tar archive."""

import re
import tarfile
from datetime import datetime
from typing import BinaryIO
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from instruments.errors import InputError
from instruments.formats import archive, fields
from instruments.formats.recording import Recording
from instruments.waveform import Array

_DATA_NAME = "waveform.complex.1ch.float32"
_TYPES = {"int8": "i1", "int16": "<i2", "int32": "<i4", "float32": "<f4", "float64": "<f8"}
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_DESCRIPTION = """\
<?xml version="1.0" encoding="UTF-8"?>
<RS_IQ_TAR_FileFormat fileFormatVersion="1" xsi:noNamespaceSchemaLocation="RsIqTar.xsd" \
xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
  <Name>uwofdm-testbench</Name>
  <Comment>{comment}</Comment>
  <DateTime>{now:%Y-%m-%dT%H:%M:%S}</DateTime>
  <Samples>{count}</Samples>
  <Clock unit="Hz">{rate_hz:.17g}</Clock>
  <Format>complex</Format>
  <DataType>float32</DataType>
  <ScalingFactor unit="V">1</ScalingFactor>
  <NumberOfChannels>1</NumberOfChannels>
  <DataFilename>{data_name}</DataFilename>
{user_data}</RS_IQ_TAR_FileFormat>
"""
_USER_DATA = """\
  <UserData><RohdeSchwarz><SpectrumAnalyzer>
    <CenterFrequency unit="Hz">{:.17g}</CenterFrequency>
  </SpectrumAnalyzer></RohdeSchwarz></UserData>
"""


def write(
    file: BinaryIO, values: Array, rate_hz: float, center_hz: float | None, comment: str
) -> None:
    """Write single-precision samples, with 1.0 as one volt."""
    description = _DESCRIPTION.format(
        comment=escape(_NOT_XML.sub(" ", comment)),
        now=datetime.now(),
        count=values.size,
        rate_hz=rate_hz,
        data_name=_DATA_NAME,
        user_data="" if center_hz is None else _USER_DATA.format(center_hz),
    )
    members = {"waveform.xml": description.encode("utf-8"), _DATA_NAME: values.tobytes()}
    archive.write_members(file, members, tarfile.USTAR_FORMAT)


def decode(data: bytes) -> Recording:
    """Read the first channel, in volts."""
    members = {name.rpartition("/")[2]: part for name, part in archive.read_members(data).items()}
    descriptions = [part for name, part in members.items() if name.lower().endswith(".xml")]
    if len(descriptions) != 1:
        raise InputError(
            f"The archive holds {len(descriptions)} XML files where an .iq.tar has one, so it is "
            f"truncated or of another kind. {fields.COPY_AGAIN}"
        )
    root = _parse(descriptions[0])

    def text(name: str) -> str:
        return root.findtext(name, "").strip()

    form, dtype, data_name = text("{*}Format"), text("{*}DataType"), text("{*}DataFilename")
    if form not in ("complex", "real", "polar") or dtype not in _TYPES:
        raise InputError(
            f"Format {form!r:.40} with DataType {dtype!r:.40} is not a kind of .iq.tar data. "
            + fields.COPY_AGAIN
        )
    if data_name not in members:
        raise InputError(
            f"The data file {data_name!r:.80} is not in the archive, which may be truncated. "
            + fields.COPY_AGAIN
        )
    channels = fields.whole(text("{*}NumberOfChannels") or 1, "NumberOfChannels", 1)
    table = fields.unpack(members[data_name], _TYPES[dtype], channels * (1 + (form != "real")))
    if (stated := fields.whole(text("{*}Samples"), "Samples")) != len(table):
        raise InputError(
            f"Its Samples length tag says {stated:,}, but it holds {len(table):,} samples, so it "
            f"is truncated or the tag is wrong. {fields.COPY_AGAIN}"
        )
    factor = fields.positive(text("{*}ScalingFactor") or 1, "ScalingFactor")
    samples = fields.combine(table[:, 0], table[:, 1] if form == "complex" else 0.0, factor)
    if form == "polar":
        samples *= np.exp(1j * table[:, 1])
    clock, center = text("{*}Clock"), text("{*}UserData//{*}CenterFrequency")
    return Recording(
        samples,
        fields.positive(clock, "Clock") if clock else None,
        fields.number(center, "CenterFrequency") if center else None,
        "R&S .iq.tar",
        "volts rms",
        notes=fields.channel_notes(channels) + ((fields.REAL_NOTE,) if form == "real" else ()),
    )


def _parse(description: memoryview) -> ElementTree.Element:
    fields.check_metadata_size(description)
    source = bytes(description)
    if b"<!DOCTYPE" in source.replace(b"\0", b""):  # in UTF-16 too
        raise InputError(
            "Its XML has a DOCTYPE, which no analyzer writes and which can expand without bound. "
            "Save the recording again."
        )
    try:
        return ElementTree.fromstring(source)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"Its XML is damaged ({error!s:.80}). {fields.COPY_AGAIN}") from error
