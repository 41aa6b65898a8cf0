"""Zarr images that stay on disk, for data larger than memory."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ...checks import given
from ..atomic import check_destination
from ..formats.table import ZARR, Request, by_content, dialect, naming
from ..image import ORDER, ImageFile, StrPath, name_axes
from ..metadata import ngff


class LazyImage(NamedTuple):
    """An image on disk.

    Attributes:
        data: A ``zarr.Array``, which reads or writes only the part that is indexed.
        axes: Its axes in stored order, which need not be that of ``"TCZYX"``.
        metadata: As in `ImageFile`.
    """

    data: Any
    axes: str
    metadata: dict[str, Any]


def open_zarr(
    path: StrPath, *, axes: str | None = None, index: int | None = None, writable: bool = False
) -> LazyImage:
    """Open a Zarr array or OME-NGFF image of any size, and read no value. The options are those of `read`."""
    path = Path(path)
    with naming(path):
        if by_content(path) is not ZARR:
            raise ValueError("not a Zarr folder")
        array, stored, metadata = ZARR.codec().locate(Request(path, index, 0), "r+" if writable else "r")
        stand_in = np.broadcast_to(np.zeros((), array.dtype), array.shape)
        image = name_axes(ImageFile(stand_in, stored, None, metadata), axes)
    metadata = given(**image.metadata) | {"format": ZARR.name, "stored_axes": image.axes}
    return LazyImage(array, image.axes, metadata)


def create_zarr(
    path: StrPath,
    like: LazyImage,
    *,
    dtype: DTypeLike | None = None,
    chunks: Sequence[int] | None = None,
    name: str | None = None,
) -> LazyImage:
    """Make a Zarr image of zeros with the shape, axes and metadata of ``like``, to be filled piece by piece.

    ``path`` must not exist. Unlike `write` this is not atomic, unless ``path`` comes from `atomic_write`.
    ``name`` is the one that it will have in the end. An OME-NGFF image gets its axes in the order ``TCZYX``.
    """
    path = Path(path)
    with naming(path):
        check_destination(path, False)
        dtype = like.data.dtype if dtype is None else dtype
        metadata = like.metadata | dialect(name or path.name)
        axes = "".join(axis for axis in ORDER if axis in like.axes) if ngff.needed(metadata) else like.axes
        order = [like.axes.index(axis) for axis in axes]
        shape, chunks = [like.data.shape[n] for n in order], chunks and [chunks[n] for n in order]
        return LazyImage(ZARR.codec().create(path, shape, dtype, axes, metadata, chunks), axes, metadata)
