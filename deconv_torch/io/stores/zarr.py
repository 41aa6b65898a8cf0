"""Zarr: a plain array, or the full resolution of an OME-NGFF image. Reads versions 2 and 3, writes 3."""

import base64
import itertools
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike

from ..blank import no_data_value
from ..formats.table import Request
from ..image import ImageFile, transpose
from ..metadata import ngff
from .folders import images_in


def read(request: Request) -> ImageFile:
    array, axes, metadata = locate(request, "r")
    request.check_size(array.shape, array.dtype.itemsize)
    return ImageFile(np.asarray(array[...]), axes, None, metadata)


def locate(request: Request, mode: Any) -> tuple[Any, str, dict[str, Any]]:
    """The array, of which no value has been read, with its axes and metadata."""
    if not (images := images_in(request.path)):
        raise ValueError("the Zarr store holds no image")
    # A store object, because zarr takes some names for addresses.
    node = zarr.open(zarr.storage.LocalStore(request.choose(images), read_only=mode == "r"), mode=mode)
    attributes: dict[str, Any] = node.attrs.asdict()
    if isinstance(node, zarr.Group):
        array: Any = node[ngff.keys_of(attributes)["multiscales"][0]["datasets"][0]["path"]]
        axes, metadata = ngff.parse(attributes, array.ndim)
    else:
        names = attributes.pop("_ARRAY_DIMENSIONS", None) or getattr(node.metadata, "dimension_names", None)
        array, axes = node, ngff.letters(names, node.ndim)
        metadata = {"zarr_kind": "array", "zarr_attributes": attributes}
    return array, axes, metadata | {"no_data": _no_data(array)}


def _no_data(array: Any) -> float | None:
    """The value that the attributes declare, as xarray writes them. Zarr's own fill value is not one."""
    stated = array.attrs.get("missing_value", array.attrs.get("_FillValue"))
    if isinstance(stated, str) and re.fullmatch(r"[A-Za-z0-9+/]{11}=", stated):
        stated = np.frombuffer(base64.b64decode(stated), "<f8")[0]
    if stated is None and "_ARRAY_DIMENSIONS" in array.attrs and array.metadata.zarr_format == 2:
        stated = array.fill_value or None  # here xarray does use it, but 0 is only Zarr's default
    value = no_data_value(stated, array.dtype)
    return value if value is not None and np.isfinite(value) else None  # xarray declares NaN for all floats


def write(path: Path, image: ImageFile) -> None:
    if image.metadata.get("zarr_kind") == "array" and not ngff.needed(image.metadata):
        image = transpose(image, image.metadata["stored_axes"])
    data = image.data
    span = float(np.fmin.reduce(data, None)), float(np.fmax.reduce(data, None))
    described = image.axes, image.metadata, None, span if np.isfinite(span).all() else None
    # Zarr writes in the background, and would go on after Ctrl-C or an error, into a folder that has been
    # removed. So it gets one chunk at a time, from a thread that is waited for.
    with ThreadPoolExecutor(1) as thread:
        array = thread.submit(create, path, data.shape, data.dtype, *described).result()
        cuts = (
            [slice(start, start + step) for start in range(0, length, step)]
            for length, step in zip(data.shape, array.chunks, strict=True)
        )
        for chunk in itertools.product(*cuts):
            thread.submit(array.__setitem__, chunk, data[chunk]).result()


def create(
    path: Path,
    shape: Sequence[int],
    dtype: DTypeLike,
    axes: str,
    metadata: dict[str, Any],
    chunks: Sequence[int] | None,
    span: tuple[float, float] | None = None,
) -> Any:
    """An empty array: in an OME-NGFF group if the source was one, or if a plain array would lose metadata."""
    store = zarr.storage.LocalStore(path)
    lengths = {"Z": 16, "Y": 512, "X": 512} if "Z" in axes else {"Y": 1024, "X": 1024}
    options: dict[str, Any] = {
        "shape": tuple(shape),
        "dtype": dtype,
        "chunks": tuple(chunks or (min(n, lengths.get(a, 1)) for a, n in zip(axes, shape, strict=True))),
        "dimension_names": list(axes.lower()),
    }
    no_data = metadata.get("no_data")
    declared = {"missing_value": no_data} if no_data is not None and np.isfinite(no_data) else {}
    if ngff.needed(metadata):
        group = zarr.create_group(store, attributes=ngff.describe(axes, metadata, np.dtype(dtype), span))
        return group.create_array("0", attributes=declared, **options)
    if metadata.get("axes_guessed"):  # a guess is not recorded as a fact
        del options["dimension_names"]
    return zarr.create_array(store, attributes=metadata.get("zarr_attributes", {}) | declared, **options)
