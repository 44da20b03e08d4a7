"""The smallest files of the vendors' formats that their readers accept."""

import struct
from pathlib import Path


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


def lif(path, series):
    """series: (name, sizes by DimID, bytes, the hardware's XML)."""
    elements, blocks = "", b""
    for number, (name, sizes, raw, hardware) in enumerate(series):
        dims, step = "", 2
        for key, (count, origin, length) in sizes.items():
            dims += (
                f'<DimensionDescription DimID="{key}" NumberOfElements="{count}" Origin="{origin}" '
                f'Length="{length}" Unit="m" BitInc="0" BytesInc="{step}"/>'
            )
            step *= count
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>'
            '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" '
            'Min="0" Max="65535" Unit="" LUTName="Green" '
            f'IsLUTInverted="0" BytesInc="0" BitInc="0"/></Channels>'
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
