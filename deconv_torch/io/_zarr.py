"""Zarr: a plain array, or the full resolution of an OME-NGFF image. Reads versions 2 and 3, writes 3."""

import itertools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike

from ._formats import Request
from ._image import ORDER, UNNAMED, ImageFile, transpose
from ._units import LONG_NAMES, in_one_unit, seconds

_NAMES = {"time": "T", "channel": "C"} | {axis.lower(): axis for axis in ORDER}
_TYPES = {"T": "time", "C": "channel"}


def read(request: Request) -> ImageFile:
    array, axes, metadata = locate(request, "r")
    request.check_size(array.shape, array.dtype.itemsize)
    return ImageFile(np.asarray(array[...]), axes, None, metadata)


def locate(request: Request, mode: Any) -> tuple[Any, str, dict[str, Any]]:
    """The array, of which no value has been read, with its axes and metadata."""
    # A store object, because zarr takes some names for addresses.
    root = zarr.open(zarr.storage.LocalStore(request.path, read_only=mode == "r"), mode=mode)
    node = request.choose(_images(root))
    if isinstance(node, zarr.Group):
        return _parse_ome(node)
    attributes = node.attrs.asdict()
    names = attributes.pop("_ARRAY_DIMENSIONS", None) or getattr(node.metadata, "dimension_names", None)
    return node, _letters(names, node.ndim), {"zarr_kind": "array", "zarr_attributes": attributes}


def _ome(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)  # NGFF 0.5 moved its keys under "ome"


def _images(node: Any) -> list[Any]:
    if isinstance(node, zarr.Array) or "multiscales" in _ome(node):
        return [node]
    members = [member for _, member in sorted(node.members(), key=lambda item: (len(item[0]), item[0]))]
    images = [
        member
        for member in members
        if (member.ndim >= 2 if isinstance(member, zarr.Array) else "multiscales" in _ome(member))
    ]
    if not images:
        raise ValueError("the Zarr group holds no image; name the folder of one inside it")
    return images


def _letters(names: Any, count: int) -> str:
    letters = "".join(_NAMES.get(str(name).lower(), UNNAMED) for name in names or ())
    return letters if len(letters) == count and {"Y", "X"} <= set(letters) else UNNAMED * count


def _parse_ome(group: Any) -> tuple[Any, str, dict[str, Any]]:
    pyramid = _ome(group)["multiscales"][0]
    level = pyramid["datasets"][0]
    array = group[level["path"]]
    # Before NGFF 0.4 an axis was only a name, and before 0.3 there were always five.
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in pyramid.get("axes", ORDER)]
    names = [axis["type"] if axis.get("type") in _TYPES.values() else axis["name"] for axis in described]
    axes = _letters(names, array.ndim)
    scale = np.ones(len(described))
    for owner in (level, pyramid):
        for transform in owner.get("coordinateTransformations", ()):
            scale = scale * transform.get("scale", 1)
    steps = {
        letter: (float(step), axis["unit"])
        for letter, step, axis in zip(axes, scale, described, strict=False)
        if axis.get("unit")
    }
    labels = [channel.get("label") for channel in _ome(group).get("omero", {}).get("channels", ())]
    metadata = {
        "zarr_kind": "ome",
        "pixel_size": in_one_unit({axis: steps[axis] for axis in "XYZ" if axis in steps}),
        "frame_interval": seconds(*steps["T"]) if "T" in steps else None,
        "channel_names": labels if labels and all(labels) else None,
        "rgb": group.attrs.get("rgb"),
    }
    return array, axes, metadata


def write(path: Path, image: ImageFile) -> None:
    if image.metadata.get("zarr_kind") == "array":
        image = transpose(image, image.metadata["stored_axes"])
    data = image.data
    # Zarr writes in the background, and would go on after Ctrl-C or an error, into a folder that has been
    # removed. So it gets one chunk at a time, from a thread that is waited for.
    with ThreadPoolExecutor(1) as thread:
        array = thread.submit(create, path, data.shape, data.dtype, image.axes, image.metadata).result()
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
    chunks: Sequence[int] | None = None,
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
    described = any(metadata.get(key) for key in ("pixel_size", "frame_interval", "channel_names", "rgb"))
    if metadata.get("zarr_kind") == "ome" or described:
        attributes = {"ome": _describe_ome(axes, metadata)} | ({"rgb": True} if metadata.get("rgb") else {})
        return zarr.create_group(store, attributes=attributes).create_array("0", **options)
    if metadata.get("axes_guessed"):  # a guess is not recorded as a fact
        del options["dimension_names"]
    return zarr.create_array(store, attributes=metadata.get("zarr_attributes"), **options)


def _describe_ome(axes: str, metadata: dict[str, Any]) -> dict[str, Any]:
    size = metadata.get("pixel_size", {})
    unit = size.get("unit", "pixel")
    steps = {axis: (size[axis], LONG_NAMES.get(unit, unit)) for axis in "ZYX" if axis in size}
    if interval := metadata.get("frame_interval"):
        steps["T"] = interval, "second"
    described = [
        {"name": axis.lower(), "type": _TYPES.get(axis, "space")}
        | ({"unit": steps[axis][1]} if axis in steps else {})
        for axis in axes
    ]
    scale = [float(steps[axis][0]) if axis in steps else 1.0 for axis in axes]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [{"axes": described, "datasets": [level]}]}
    if names := metadata.get("channel_names"):
        ome["omero"] = {"channels": [{"label": name} for name in names]}
    return ome
