"""The attributes of an OME-NGFF image, to and from metadata."""

from typing import Any

import numpy as np

from ..image import ORDER, UNNAMED, white
from .units import LONG_NAMES, convert, in_one_unit, seconds

_NAMES = {"time": "T", "channel": "C"} | {axis.lower(): axis for axis in ORDER}
_TYPES = {"T": "time", "C": "channel"}
_OWN = ("rgb", "optics")  # metadata for which NGFF has no place, kept as attributes of the group


def keys_of(attributes: Any) -> Any:
    """NGFF's own keys, which version 0.5 moved under ``"ome"``."""
    return attributes.get("ome", attributes)


def letters(names: Any, count: int) -> str:
    """The axes with these names, all ``UNNAMED`` unless Y and X are among them."""
    axes = "".join(_NAMES.get(str(name).lower(), UNNAMED) for name in names or ())
    return axes if len(axes) == count and {"Y", "X"} <= set(axes) else UNNAMED * count


def parse(attributes: dict[str, Any], ndim: int) -> tuple[str, dict[str, Any]]:
    """The axes and metadata of the full resolution."""
    pyramid, omero = keys_of(attributes)["multiscales"][0], keys_of(attributes).get("omero", {})
    # Before NGFF 0.4 an axis was only a name, and before 0.3 there were always five.
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in pyramid.get("axes", ORDER)]
    names = [axis["type"] if axis.get("type") in _TYPES.values() else axis["name"] for axis in described]
    axes = letters(names, ndim)
    scale, shift = np.ones(len(described)), np.zeros(len(described))
    for owner in (pyramid["datasets"][0], pyramid):
        for transform in owner.get("coordinateTransformations", ()):
            factor = transform.get("scale", 1)
            scale, shift = scale * factor, shift * factor + transform.get("translation", 0)
    steps, shifts = (dict(zip(axes, values.tolist(), strict=False)) for values in (scale, shift))
    units = {letter: axis["unit"] for letter, axis in zip(axes, described, strict=False) if axis.get("unit")}

    # A scale without a unit takes the unit of the other spatial axes, unless it is the placeholder 1.
    common = next((units[axis] for axis in "XYZ" if axis in units), None)
    spatial = [axis for axis in "XYZ" if axis in steps and (axis in units or not common or steps[axis] != 1)]
    size = in_one_unit({axis: (steps[axis], units.get(axis, common or "pixel")) for axis in spatial})
    interval = seconds(steps["T"], units["T"]) if "T" in units else None
    for axis, unit in units.items():
        if size and axis in size:
            shifts[axis] = convert(shifts[axis], unit, size["unit"]) or 0.0
        elif interval and axis == "T":
            shifts[axis] = seconds(shifts[axis], unit) or 0.0
    understood = {*(size or ()), *("T" if interval else ())}
    kept = {
        "name": pyramid.get("name"),
        "scale": {axis: step for axis, step in steps.items() if step != 1 and axis not in understood},
        "translation": {axis: x for axis, x in shifts.items() if x},
        "omero": {key: value for key, value in omero.items() if key != "version"},
    }
    labels, colours = ([one.get(key) for one in omero.get("channels", ())] for key in ("label", "color"))
    others = {k: x for k, x in attributes.items() if k not in ("ome", "multiscales", "omero", *_OWN)}
    return axes, {key: attributes.get(key) for key in _OWN} | {
        "zarr_kind": "ome",
        "pixel_size": size,
        "frame_interval": interval,
        "channel_names": labels if labels and all(labels) else None,
        "channel_colours": [str(x).lstrip("#") for x in colours] if colours and all(colours) else None,
        "ngff": {key: value for key, value in kept.items() if value} or None,
        "zarr_attributes": others or None,
    }


def needed(metadata: dict[str, Any]) -> bool:
    """Whether the source was OME-NGFF, or a plain array would lose metadata."""
    keys = ("pixel_size", "frame_interval", "channel_names", "channel_colours", *_OWN)
    return metadata.get("zarr_kind") == "ome" or any(metadata.get(key) for key in keys)


def describe(
    axes: str, metadata: dict[str, Any], dtype: np.dtype[Any], span: tuple[float, float] | None
) -> dict[str, Any]:
    """The attributes of a group with the one level ``0``. ``span`` is that of its values, if it is known."""
    size, kept = metadata.get("pixel_size", {}), metadata.get("ngff", {})
    steps = kept.get("scale", {}) | {axis: size[axis] for axis in "ZYX" if axis in size}
    unit = size.get("unit", "pixel")
    units = {axis: LONG_NAMES.get(unit, unit) for axis in size if unit != "pixel"}
    if interval := metadata.get("frame_interval"):
        steps["T"], units["T"] = interval, "second"
    described = [
        {"name": axis.lower(), "type": _TYPES.get(axis, "space")}
        | ({"unit": units[axis]} if axis in units else {})
        for axis in axes
    ]
    transforms = [{"type": "scale", "scale": [float(steps.get(axis, 1)) for axis in axes]}]
    if shifts := kept.get("translation"):
        transforms.append({"type": "translation", "translation": [shifts.get(axis, 0.0) for axis in axes]})
    pyramid = {"axes": described, "datasets": [{"path": "0", "coordinateTransformations": transforms}]}
    ome = {"version": "0.5", "multiscales": [pyramid | ({"name": kept["name"]} if "name" in kept else {})]}
    if omero := _omero(metadata, dtype, span):
        ome["omero"] = omero
    own = {key: metadata[key] for key in _OWN if metadata.get(key)}
    return {**metadata.get("zarr_attributes", {}), **own, "ome": ome}


def _omero(metadata: dict[str, Any], dtype: np.dtype[Any], span: tuple[float, float] | None) -> Any:
    """The source's display settings, with the colour and window that NGFF requires of each channel."""
    omero = metadata.get("ngff", {}).get("omero", {})
    given = {"label": metadata.get("channel_names", ()), "color": metadata.get("channel_colours", ())}
    start, end = span or (0.0, white(dtype))
    low, high = (start, end) if dtype.kind == "f" else (float(np.iinfo(dtype).min), white(dtype))
    stored, channels = omero.get("channels", ()), []
    for number in range(max(map(len, (stored, *given.values())))):
        channel: dict[str, Any] = {"color": "FFFFFF"} | (stored[number] if number < len(stored) else {})
        channel |= {key: values[number] for key, values in given.items() if number < len(values)}
        window = {"min": low, "max": high, "start": start, "end": end} | channel.get("window", {})
        channels.append(channel | {"window": window})
    return omero | {"channels": channels} if channels else None
