"""PGM and PPM, binary or plain. They are parsed here, because Pillow stretches their values."""

import math
import re

import numpy as np

from ..colour import from_samples
from ..image import ImageFile
from .table import Request

_COMMENT = rb"#[^\r\n]*[\r\n]"
_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|%b)+(\d+)" % _COMMENT * 3 + rb"(?:\s|%b)" % _COMMENT)


def read(request: Request) -> ImageFile:
    with request.choose([request.path]).open("rb") as file:
        if not (header := _HEADER.match(file.read(2**16))) or not 0 < int(header[4]) < 2**16:
            raise ValueError("the header is truncated or damaged")
        kind, width, height, white = map(int, header.groups())
        shape, dtype = (height, width, 3 if kind in (3, 6) else 1), np.dtype("u1" if white < 256 else ">u2")
        request.check_size(shape, dtype.itemsize)
        file.seek(header.end())
        count = math.prod(shape)
        if kind in (2, 3):
            values = np.array(re.sub(_COMMENT, b" ", file.read()).split()[:count]).astype(np.int64)
        else:
            values = np.fromfile(file, dtype, count)
    if values.size < count or ((values < 0) | (values > white)).any():
        raise ValueError("the file is truncated or damaged")
    return from_samples(values.astype(dtype).reshape(shape), {})
