"""JPEG, through Pillow."""

from pathlib import Path

import numpy as np
from PIL import Image, JpegImagePlugin

from ..atomic import open_checked
from ..colour import cmyk_to_rgb, from_samples, to_samples
from ..image import ImageFile
from .pillow import describe
from .table import Request


def read(request: Request) -> ImageFile:
    # `Image.open` would apply Pillow's own size limit in place of the caller's.
    with JpegImagePlugin.JpegImageFile(request.choose([request.path])) as picture:
        request.check_size((picture.height, picture.width, len(picture.getbands())), 1)
        samples = np.atleast_3d(np.asarray(picture))
        metadata = describe(picture.info, picture.getexif())
        if picture.mode == "CMYK":
            samples = cmyk_to_rgb(samples, metadata.pop("icc_profile"))
    return from_samples(samples, metadata)


def write(path: Path, image: ImageFile) -> None:
    kept = {key: image.metadata[key] for key in ("icc_profile", "dpi") if key in image.metadata}
    with open_checked(path) as file:
        Image.fromarray(to_samples(image)).save(file, "JPEG", quality=95, subsampling="4:4:4", **kept)
