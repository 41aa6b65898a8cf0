"""GIF, through Pillow. Frames are composed as a viewer shows them."""

import numpy as np
from PIL import GifImagePlugin, ImageSequence

from ._colour import from_samples
from ._formats import Request
from ._image import ImageFile


def read(request: Request) -> ImageFile:
    with GifImagePlugin.GifImageFile(request.choose([request.path])) as animation:
        request.check_size((animation.n_frames, animation.height, animation.width, 4), 1)
        frames = np.stack([np.asarray(frame.convert("RGBA")) for frame in ImageSequence.Iterator(animation)])
    if frames[..., 3].all():
        frames = frames[..., :3]
    return from_samples(frames if len(frames) > 1 else frames[0], {}, palette=True)
