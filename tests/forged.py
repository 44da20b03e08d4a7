"""The smallest files of the vendors' formats that their readers accept."""

import json
import struct
from pathlib import Path

import numpy as np
import tifffile


def czi(path, blocks, xml="<ImageDocument><Metadata/></ImageDocument>"):
    """blocks: (pixel type, compression, {dimension: (start, size[, stored size])}, bytes)."""

    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    body, entries = b"", b""
    for kind, compression, dims, raw in blocks:
        entry = struct.pack(
            "<2siqiiBB4si", b"DV", kind, 544 + len(body), 0, compression, 0, 0, b"", len(dims)
        )
        entry += b"".join(struct.pack("<4siifi", k.encode(), v[0], v[1], 0, v[-1]) for k, v in dims.items())
        entries += entry
        body += segment(
            b"ZISRAWSUBBLOCK", struct.pack("<iiq", 0, 0, len(raw)) + entry.ljust(240, b"\0") + raw
        )
    meta = segment(b"ZISRAWMETADATA", struct.pack("<ii", len(xml), 0).ljust(256, b"\0") + xml.encode())
    at = 544 + len(body)
    head = struct.pack("<iiii16s16siqqiq", 1, 0, 0, 0, b"a" * 16, b"a" * 16, 0, at + len(meta), at, 0, 0)
    index = segment(b"ZISRAWDIRECTORY", struct.pack("<i", len(blocks)).ljust(128, b"\0") + entries)
    Path(path).write_bytes(segment(b"ZISRAWFILE", head.ljust(512, b"\0")) + body + meta + index)


def dv(path, sections, waves=(525,), times=1, sequence=0, panels=0):
    head = bytearray(1024)
    count, rows, columns = sections.shape
    struct.pack_into("<4i", head, 0, columns, rows, count, 6)
    struct.pack_into("<3f", head, 40, 0.1, 0.1, 0.3)
    struct.pack_into("<H", head, 96, 0xC0A0)
    struct.pack_into("<2h", head, 160, 100 if panels else 0, 10612)  # The header's kind, and a 60x/1.42 lens.
    struct.pack_into("<2h", head, 180, times, sequence)
    struct.pack_into(f"<{1 + len(waves)}h", head, 196, len(waves), *waves)
    struct.pack_into("<i", head, 880, panels)
    Path(path).write_bytes(head + sections.astype("<u2").tobytes())


def lif(path, series, last_depths=(16,)):
    """series: (name, sizes by DimID, bytes, the hardware's XML). The last has channels of these depths."""
    elements, blocks = "", b""
    for number, (name, sizes, raw, hardware) in enumerate(series):
        dims, step = "", 2
        for key, (count, origin, length) in sizes.items():
            dims += (
                f'<DimensionDescription DimID="{key}" NumberOfElements="{count}" Origin="{origin}" '
                f'Length="{length}" Unit="m" BitInc="0" BytesInc="{step}"/>'
            )
            step *= count
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="{bits}" NameOfMeasuredQuantity="" '
            f'Min="0" Max="65535" Unit="" LUTName="Green" IsLUTInverted="0" '
            f'BytesInc="{n * step}" BitInc="0"/>'
            for n, bits in enumerate(last_depths if number == len(series) - 1 else [16])
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
            f"<Dimensions>{dims}</Dimensions></ImageDescription>"
            f'<Attachment Name="HardwareSetting">{hardware}</Attachment></Image></Data>'
            f'<Memory Size="{len(raw)}" MemoryBlockID="MemBlock_{number}"/><Children/></Element>'
        )
        key = f"MemBlock_{number}".encode("utf-16-le")
        blocks += struct.pack("<IIBQBI", 0x70, 14 + len(key), 0x2A, len(raw), 0x2A, len(key) // 2) + key + raw
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    ).encode("utf-16-le")
    Path(path).write_bytes(struct.pack("<IIBI", 0x70, 5 + len(xml), 0x2A, len(xml) // 2) + xml + blocks)


def nd2_file(path, pixels, plane, **picture):
    """One frame of (Y, X, components), with one plane's description."""

    def coded(name, value):
        key = (name + "\0").encode("utf-16-le")

        def head(kind):
            return bytes([kind, len(name) + 1]) + key

        if isinstance(value, dict):
            inner = b"".join(coded(*item) for item in value.items())
            return (
                head(11)
                + struct.pack("<IQ", len(value), len(key) + 14 + len(inner))
                + inner
                + bytes(8 * len(value))
            )
        if isinstance(value, str):
            return head(8) + (value + "\0").encode("utf-16-le")
        kind, form = {bool: (1, "?"), int: (3, "I"), float: (6, "d")}[type(value)]
        return head(kind) + struct.pack("<" + form, value)

    def chunk(name, data):
        return struct.pack("<IIQ", 0x0ABECEDA, len(name), len(data)) + name + data

    rows, columns, count = pixels.shape
    sizes = dict(uiWidth=columns, uiWidthBytes=2 * columns * count, uiHeight=rows, uiComp=count)
    sizes |= dict(uiBpcInMemory=16, uiBpcSignificant=16, uiSequenceCount=1)
    plane = dict(uiCompCount=count, pFluorescentProbe={"m_sName": "x"}) | plane
    picture |= dict(bCalibrated=True, dCalibration=0.1, dObjectiveNA=1.4, dRefractIndex1=1.515)
    picture["sPicturePlanes"] = dict(uiCount=1, uiCompCount=count, sPlaneNew={"a0": plane})
    out, index = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0")), b""
    for name, data in {
        b"ImageAttributesLV!": coded("SLxImageAttributes", sizes),
        b"ImageMetadataSeqLV|0!": coded("SLxPictureMetadata", picture),
        b"ImageDataSeq|0!": bytes(8) + pixels.astype("<u2").tobytes(),
    }.items():
        index += name + struct.pack("<QQ", len(out), len(data))
        out += chunk(name.ljust(4072, b"\0"), data)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(out))
    Path(path).write_bytes(out + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index))


def micromanager(path, places=(100.0, 2100.0), times=2, side=32):
    """As "Micro-Manager File Formats" has it: header, summary, each plane's IFD and pixels, index."""
    summary = dict(MicroManagerVersion="2.0", Frames=times, Positions=len(places), Channels=1, Slices=1)
    summary, images = json.dumps(summary).encode().ljust(128), ""
    for p, x in enumerate(places):
        data = "".join(f'<TiffData FirstT="{t}" IFD="{2 * t + p}" PlaneCount="1"/>' for t in range(times))
        plane = '<Plane TheC="0" TheZ="0" TheT="{}" DeltaT="{}" PositionX="{}" PositionXUnit="&#181;m"/>'
        images += (
            f'<Image ID="Image:{p}"><Pixels ID="Pixels:{p}" DimensionOrder="XYCZT" Type="uint16" '
            f'SizeX="{side}" SizeY="{side}" SizeZ="1" SizeC="1" SizeT="{times}">'
            f'<Channel ID="Channel:{p}:0"/>{data}'
            f"{''.join(plane.format(t, 5 * t + p + 1, x) for t in range(times))}</Pixels></Image>"
        )
    xml = f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">{images}</OME>\0'
    size, count, start = 2 * side * side, times * len(places), 40 + len(summary)
    end, body, index = start + count * (162 + size), b"", b""
    for n in range(count):
        at = start + n * (162 + size)
        tags = [(256, 4, 1, side), (257, 4, 1, side), (258, 3, 1, 16), (259, 3, 1, 1), (262, 3, 1, 1)]
        tags += [(270, 2, len(xml), end), (273, 4, 1, at + 162), (277, 3, 1, 1), (278, 4, 1, side)]
        tags += [(279, 4, 1, size), (284, 3, 1, 1), (296, 3, 1, 1), (51123, 2, 8, end + len(xml))]
        body += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        body += struct.pack("<I", (at + 162 + size) * (n < count - 1))
        body += np.random.default_rng(n).poisson(50, side * side).astype("<u2").tobytes()
        index += struct.pack("<5I", 0, 0, *divmod(n, len(places)), at)
    body += xml.encode() + b'{"a": 1}' + struct.pack("<II", 3453623, count) + index
    rest = start + len(body)
    body += struct.pack("<II", 347834724, 2) + b"{}" + struct.pack("<II", 84720485, 2) + b"{}"
    offsets = (54773648, end + len(xml) + 8, 483765892, rest, 99384722, rest + 10, 2355492, len(summary))
    Path(path).write_bytes(b"II*\0" + struct.pack("<9I", start, *offsets) + summary + body)


def scanimage(path, pages, first=1, **settings):
    """A BigTIFF laid out as ScanImage's: its settings in the header, and then one page a frame."""
    text, rois = (
        "".join(f"SI.{k.replace('_', '.')} = {v}\n" for k, v in settings.items()).encode() + b"\0",
        b'{"RoiGroups": {}}\0',
    )
    out, link = (
        bytearray(
            b"II+\0\x08\0\0\0"
            + bytes(8)
            + struct.pack("<4I", 117637889, 3, len(text), len(rois))
            + text
            + rois
        ),
        8,
    )
    for n, page in enumerate(pages):
        said, (h, w) = f"frameNumberAcquisition = {n + first}\n".encode().ljust(40, b"\0"), page.shape
        out += bytes(len(out) % 2)
        at, per_cm = len(out), 50000 | 1 << 32
        out += said + page.astype("<i2").tobytes()
        tags = [
            (256, 3, 1, w),
            (257, 3, 1, h),
            (258, 3, 1, 16),
            (259, 3, 1, 1),
            (262, 3, 1, 1),
            (270, 2, 40, at),
            (273, 16, 1, at + 40),
            (277, 3, 1, 1),
            (278, 3, 1, h),
            (279, 16, 1, 2 * h * w),
            (282, 5, 1, per_cm),
            (283, 5, 1, per_cm),
            (296, 3, 1, 3),
            (305, 2, len(text), 32),
            (339, 3, 1, 2),
        ]
        out[link : link + 8] = struct.pack("<Q", len(out))
        out += struct.pack("<Q", len(tags)) + b"".join(struct.pack("<HHQQ", *tag) for tag in tags)
        link = len(out)
        out += bytes(8)
    Path(path).write_bytes(out)


def ser(path, frames, colour=0, flag=0, order="<", listed=None, ticks=()):
    rows, columns = frames.shape[1:3]
    counts = (colour, flag, columns, rows, 8 * frames.itemsize, len(frames) if listed is None else listed)
    head = struct.pack("<14s4x6i136x", b"LUCAM-RECORDER", *counts)
    pixels = frames.astype(frames.dtype.newbyteorder(order)).tobytes()
    Path(path).write_bytes(head + pixels + np.array(ticks, "<i8").tobytes())


def xisf(path, element, block=b""):
    """The image's `element` has {} where the place of the attached `block` goes."""
    xml = f'<xisf version="1.0" xmlns="http://www.pixinsight.com/xisf">{element}</xisf>'
    xml = xml.replace("{}", f"attachment:8192:{len(block)}").encode()
    Path(path).write_bytes((b"XISF0100" + struct.pack("<I4x", len(xml)) + xml).ljust(8192, b"\0") + block)


def avi(path, frames):
    """An uncompressed video of 8 bits with a grey palette, as mono cameras record it."""
    count, rows, columns = frames.shape
    size = rows * columns

    def chunk(tag, body):
        return tag + struct.pack("<I", len(body)) + body

    main = struct.pack("<14I", 40000, 0, 0, 16, count, 0, 1, size, columns, rows, 0, 0, 0, 0)
    stream = b"vidsDIB " + struct.pack("<10I4H", 0, 0, 0, 1, 25, 0, count, size, 0, 0, 0, 0, columns, rows)
    bitmap = struct.pack("<IiiHHIIiiII", 40, columns, rows, 1, 8, 0, size, 0, 0, 256, 0)
    palette = bytes(value for grey in range(256) for value in (grey, grey, grey, 0))
    video = chunk(b"LIST", b"strl" + chunk(b"strh", stream) + chunk(b"strf", bitmap + palette))
    header = chunk(b"LIST", b"hdrl" + chunk(b"avih", main) + video)
    movie = chunk(b"LIST", b"movi" + b"".join(chunk(b"00db", frame[::-1].tobytes()) for frame in frames))
    index = b"".join(b"00db" + struct.pack("<3I", 16, 4 + n * (size + 8), size) for n in range(count))
    Path(path).write_bytes(chunk(b"RIFF", b"AVI " + header + movie + chunk(b"idx1", index)))


def czi_of(path, planes, *xml):
    """A plain CZI of 16 bits. `planes` are pairs of a place, such as ``{"Z": 2}``, and pixels."""
    blocks = []
    for place, pixels in planes:
        sides = {"X": (0, pixels.shape[1]), "Y": (0, pixels.shape[0])}
        blocks.append((1, 0, sides | {axis: (at, 1) for axis, at in place.items()}, pixels.tobytes()))
    czi(path, blocks, *xml)


def dng(path, mosaic, pattern=(0, 1, 1, 2), black=512, white=4095):
    """A RAW file by Adobe's DNG specification 1.4. The `pattern` counts red, green and blue from 0."""
    side = int(len(pattern) ** 0.5)
    tags = [
        (271, "s", 0, "Test"),
        (272, "s", 0, "Camera"),
        (33421, "H", 2, (side, side)),
        (33422, "B", len(pattern), pattern),
        (33434, "2I", 1, (30, 1)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50714, "H", 1, black),
        (50717, "H", 1, white),
    ]
    tifffile.imwrite(
        path, mosaic.astype("u2"), photometric="cfa", extratags=tags, metadata=None, subfiletype=0
    )
