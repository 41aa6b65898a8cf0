"""AVIF. The pixels go through imagecodecs, because Pillow reads 10 and 12 bits as 8."""

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin

from ..colour import from_samples
from ..image import ImageFile
from .pillow import describe
from .table import Request

_TWELVE_BITS = 0x20  # a flag in the third byte of the av1C box


def read(request: Request) -> ImageFile:
    with AvifImagePlugin.AvifImageFile(request.choose([request.path])) as header:
        frames, size = header.n_frames, (header.height, header.width)
        request.check_size((frames, *size, len(header.getbands())), 2)
        metadata = describe(header.info, header.getexif())
    encoded = request.path.read_bytes()
    samples = imagecodecs.avif_decode(encoded).reshape(frames, *size, -1)
    if samples.dtype != np.uint8:
        white = 4095 if encoded[encoded.index(b"av1C") + 6] & _TWELVE_BITS else 1023
        samples = np.rint(samples * np.float32(65535 / white)).astype(np.uint16)
    return from_samples(samples if frames > 1 else samples[0], metadata)
