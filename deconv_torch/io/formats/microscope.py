"""What the readers of ND2, LIF and CZI share: dimensions beyond ``TCZYX``, and the form of their metadata."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..image import ORDER, Array, ImageFile


def separate_images(sizes: Mapping[str, int], kept: str = ORDER) -> list[dict[str, int]]:
    """Where each image lies on the dimensions that are not ``kept``, such as stage positions or angles."""
    others = {name: range(size) for name, size in sizes.items() if name not in set(kept)}
    return [dict(zip(others, place, strict=True)) for place in itertools.product(*others.values())]


def assemble(
    data: Array,
    axes: str,
    *,
    steps: Mapping[str, float | None],
    bits: int | None,
    names: Sequence[str | None] = (),
    colours: Sequence[str | None] = (),
    **metadata: Any,
) -> ImageFile:
    """The image without the axes of length 1, but with Y and X even if it is a section or a line scan.

    Args:
        steps: along each axis, in µm or for T in seconds.
        bits: of the detector.
    """
    lengths = {axis: n for axis, n in zip(axes, data.shape, strict=True) if n > 1 or axis in "YX"}
    if "Y" not in lengths:
        lengths = {axis: n for axis, n in lengths.items() if axis != "X"} | {"Y": 1, "X": lengths["X"]}
    size = {axis: step for axis in "XYZ" if axis in lengths and (step := steps.get(axis))}
    count, sensor = lengths.get("C", 1), {"gamma": 1.0}
    if bits and data.dtype.kind == "u" and np.max(data) == 2**bits - 1:
        sensor["saturation"] = float(2**bits - 1)
    metadata |= {
        "pixel_size": {**size, "unit": "um"} if size else None,
        "frame_interval": steps.get("T") if "T" in lengths else None,
        "channel_names": list(names) if len(names) == count and all(names) else None,
        "channel_colours": list(colours),
        "rgb": bool(metadata.get("rgb")),
        "sensor": None if metadata.get("rgb") else sensor,  # a colour camera may apply a tone curve
    }
    return ImageFile(data.reshape(*lengths.values()), "".join(lengths), None, metadata)
