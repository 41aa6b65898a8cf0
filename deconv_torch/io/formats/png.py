"""PNG. The pixels go through imagecodecs, because Pillow reads 16-bit colour as 8-bit."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, PngImagePlugin

from ..colour import from_samples, to_samples
from ..image import ImageFile
from .table import Request, captured_log

_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_END_OF_HEADER = 33
_INCH = 0.0254


def read(request: Request) -> ImageFile:
    with PngImagePlugin.PngImageFile(request.choose([request.path])) as header:
        if header.n_frames > 1:
            raise ValueError("animated PNG is not supported; save the frames as TIFF or GIF")
        encoded = request.path.read_bytes()
        chunks = dict(_chunks(encoded))
        depth, colour_type = chunks[b"IHDR"][8:10]
        samples = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}[colour_type] + (b"tRNS" in chunks)
        request.check_size((header.height, header.width, samples), 2 if depth == 16 else 1)
        exif = Image.Exif()
        exif.load(bytes(chunks.get(b"eXIf", b"")))
        metadata = {
            "icc_profile": header.info.get("icc_profile"),
            "dpi": header.info.get("dpi"),
            "orientation": exif.get(ExifTags.Base.Orientation),
            "png_chunks": {name: bytes(chunks[name]) for name in _COLOUR_CHUNKS if name in chunks} or None,
        }
    with captured_log("imagecodecs"):  # libpng remarks on every interlaced file; real faults raise
        pixels = imagecodecs.png_decode(encoded)
    return from_samples(np.atleast_3d(pixels), metadata, palette=colour_type == 3)


def write(path: Path, image: ImageFile) -> None:
    chunks = dict(image.metadata.get("png_chunks", {}))
    if profile := image.metadata.get("icc_profile"):
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(profile)
    if dpi := image.metadata.get("dpi"):
        chunks[b"pHYs"] = struct.pack(">IIB", *(round(value / _INCH) for value in dpi), 1)
    encoded = imagecodecs.png_encode(to_samples(image))
    with path.open("wb") as file:
        file.write(encoded[:_END_OF_HEADER])
        for name, body in chunks.items():
            checksum = zlib.crc32(name + body)
            file.write(struct.pack(">I", len(body)) + name + body + struct.pack(">I", checksum))
        file.write(encoded[_END_OF_HEADER:])


def _chunks(encoded: bytes) -> Iterator[tuple[bytes, memoryview]]:
    start = 8
    while start + 12 <= len(encoded):
        size, name = struct.unpack_from(">I4s", encoded, start)
        if name == b"IEND":
            return
        yield name, memoryview(encoded)[start + 8 : start + 8 + size]
        start += size + 12
    raise ValueError("the file is truncated")
