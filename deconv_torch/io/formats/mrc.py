"""MRC2014, through mrcfile. Rows stay in stored order."""

import struct
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from ..image import UNNAMED, ImageFile, transpose
from ..metadata.units import in_one_unit, steps_in
from .table import Request

# The fields that place the image in space and describe it. The others follow from the data.
_PLACEMENT = ("nxstart", "nystart", "nzstart", "mapc", "mapr", "maps", "cellb", "origin")
_KEPT = (*_PLACEMENT, "nlabl", "label", "exttyp")
_IMOD = 1146047817  # IMOD's stamp at byte 152. The lowest bit of the flags after it marks bytes as signed.


def read(request: Request) -> ImageFile:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about an untidy header; missing data is seen below
        with mrcfile.open(request.choose([request.path]), header_only=True, permissive=True) as file:
            dtype = mrcfile.utils.data_dtype_from_header(file.header)
            request.check_size(mrcfile.utils.data_shape_from_header(file.header), dtype.itemsize)
        with mrcfile.open(request.path, permissive=True) as file:
            header, data, voxel = file.header, file.data, file.voxel_size
            extended = b"" if file.extended_header is None else file.extended_header.tobytes()
    if data is None:
        raise ValueError("the file is truncated or damaged")
    stamp, flags = struct.unpack_from("<ii", header.tobytes(), 152)
    if data.dtype == np.int8 and stamp == _IMOD and not flags & 1:
        data = data.view(np.uint8)
    axes = _axes(header, data.ndim)
    # The shortest decimal that gives the header's 32-bit number.
    steps = {axis: float(str(np.float32(voxel[axis.lower()]))) for axis in "XYZ"[: data.ndim]}
    metadata = {
        "pixel_size": in_one_unit({axis: (x, "angstrom") for axis, x in steps.items() if np.isfinite(x)}),
        "sensor": {"gamma": 1.0},
        "mrc_header": {name: header[name].tolist() for name in _KEPT} | {"extended": extended},
    }
    return ImageFile(data, axes, None, metadata)


def _axes(header: Any, count: int) -> str:
    """Space group 0 means a stack of images, but many programs give it to volumes as well."""
    order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    if count == 2 or header.ispg == 0:
        return "YX".rjust(count, UNNAMED)
    return ("".join("XYZ"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "ZYX").rjust(count, "T")


def write(path: Path, image: ImageFile) -> None:
    kept = dict(image.metadata.get("mrc_header", {}))
    if kept:
        image = transpose(image, image.metadata["stored_axes"])
    data = image.data.squeeze(image.axes.index("C")) if "C" in image.axes else image.data
    steps = steps_in(image.metadata.get("pixel_size", {}), "angstrom") or {}
    with warnings.catch_warnings(), mrcfile.new(path) as file:
        warnings.simplefilter("ignore", RuntimeWarning)  # about NaN in the header's statistics
        file.set_data(np.ascontiguousarray(data))
        if data.ndim == 3 and ("Z" not in image.axes or image.metadata["axes_guessed"]):
            file.set_image_stack()
        if extended := kept.pop("extended", None):
            file.set_extended_header(np.frombuffer(extended, "V1"))
        for name, value in kept.items():
            file.header[name] = value
        if "Z" in image.axes:  # the cell is sampled along X, Y and Z, whatever their stored order
            file.header.mx, file.header.my = (image.data.shape[image.axes.index(axis)] for axis in "XY")
            file.header.mz = image.data.shape[image.axes.index("Z")] if file.header.ispg else 1
        file.voxel_size = tuple(steps.get(axis, 0) for axis in "XYZ")
