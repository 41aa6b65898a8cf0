"""GIF, BMP and WebP, through Pillow. Frames are composed as a viewer shows them."""

from typing import Any

import numpy as np
from PIL import BmpImagePlugin, ExifTags, GifImagePlugin, Image, ImageSequence, WebPImagePlugin

from ..colour import from_samples
from ..image import ImageFile
from .table import Request, by_content

# `Image.open` would apply Pillow's own size limit in place of the caller's.
_OPENERS: dict[str, Any] = {
    "BMP": BmpImagePlugin.BmpImageFile,
    "GIF": GifImagePlugin.GifImageFile,
    "WebP": WebPImagePlugin.WebPImageFile,
}


def read(request: Request) -> ImageFile:
    format = by_content(request.path)
    assert format is not None
    with _OPENERS[format.name](request.choose([request.path])) as picture:
        request.check_size((getattr(picture, "n_frames", 1), picture.height, picture.width, 4), 1)
        metadata, palette = describe(picture.info, picture.getexif()), not picture.mode.startswith("RGB")
        frames = np.stack([np.asarray(frame.convert("RGBA")) for frame in ImageSequence.Iterator(picture)])
    if (frames[..., 3] == 255).all():
        frames = frames[..., :3]
    return from_samples(frames if len(frames) > 1 else frames[0], metadata, palette=palette)


def describe(info: dict[Any, Any], exif: Image.Exif) -> dict[str, Any]:
    """The metadata in what Pillow has read of a picture's header."""
    dpi = info.get("dpi")
    return {
        "icc_profile": info.get("icc_profile") or None,
        "dpi": tuple(map(float, dpi)) if dpi and all(dpi) else None,
        "orientation": exif.get(ExifTags.Base.Orientation),
        # A camera's own picture was blurred before its tone curve, which is about sRGB's.
        "sensor": {"gamma": 2.4} if ExifTags.Base.Make in exif else None,
    }
