"""HEIC, through pi-heif."""

import numpy as np
import pi_heif
from PIL import Image

from ..colour import from_samples
from ..image import ImageFile
from .pillow import describe
from .table import Request


def read(request: Request) -> ImageFile:
    pictures = pi_heif.open_heif(request.path, convert_hdr_to_8bit=False)
    picture = request.choose(sorted(pictures, key=lambda picture: not picture.info["primary"]))
    request.check_size((*picture.size[::-1], 3 + picture.has_alpha), 1 + (picture.info["bit_depth"] > 8))
    exif = Image.Exif()
    exif.load(picture.info["exif"] or b"")
    metadata = describe(picture.info, exif) | {"premultiplied": picture.premultiplied_alpha or None}
    del metadata["orientation"]  # the decoder has turned the picture already
    samples = np.asarray(picture).copy()  # the decoder frees its memory with the picture
    return from_samples(np.atleast_3d(samples), metadata)
