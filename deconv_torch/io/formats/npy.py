"""NumPy's own format. It names no axes, and its pickles are never loaded."""

from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ..atomic import open_checked
from ..image import UNNAMED, ImageFile, transpose
from .table import Request


def read(request: Request) -> ImageFile:
    with request.choose([request.path]).open("rb") as file:
        version = npy.read_magic(file)
        read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise ValueError("holds pickled Python objects, which are never loaded")
        request.check_size(shape, dtype.itemsize)
        file.seek(0)
        data = npy.read_array(file, allow_pickle=False)
    return ImageFile(data, UNNAMED * data.ndim)


def write(path: Path, image: ImageFile) -> None:
    if image.metadata.get("format", "NPY") == "NPY":
        image = transpose(image, image.metadata["stored_axes"])
    with open_checked(path) as file:
        np.save(file, np.ascontiguousarray(image.data), allow_pickle=False)
