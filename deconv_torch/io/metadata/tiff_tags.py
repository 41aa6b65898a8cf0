"""Metadata in the three dialects of TIFF: plain, ImageJ and OME."""

from typing import Any

import numpy as np
import tifffile
from tifffile import RESUNIT

from ...checks import given
from ..image import ImageFile, length
from . import ome
from .units import in_one_unit, seconds

_UNITS: dict[int, str] = {RESUNIT.CENTIMETER: "cm", RESUNIT.MILLIMETER: "mm", RESUNIT.MICROMETER: "um"}
# The fields of ImageJ that are copied: for display, for calibration, and for each channel or plane.
_DISPLAY = (
    *("mode", "min", "max", "loop", "fps", "vunit", "Info", "Properties", "ROI", "Overlays"),
    *("xorigin", "yorigin", "zorigin", "cf", "c0", "c1", "c2", "c3", "c4"),
    *("LUTs", "Ranges", "Labels"),
)


def parse(tiff: tifffile.TiffFile, page: tifffile.TiffPage, series: int) -> dict[str, Any]:
    """What the file says about one of its images."""
    density = dict(zip("XY", page.resolution, strict=True)) if "XResolution" in page.tags else {}
    steps = {axis: 1 / value for axis, value in density.items() if value > 0}
    unit = _UNITS.get(page.resolutionunit) if len(steps) == 2 else None
    if tiff.ome_metadata and (metadata := ome.parse(tiff.ome_metadata, series)):
        return metadata
    if tiff.imagej_metadata:
        return _parse_imagej(tiff.imagej_metadata, steps, unit or "pixel", page.colormap)
    if unit:
        return {"pixel_size": {**steps, "unit": unit}}
    if len(steps) == 2 and page.resolutionunit == RESUNIT.INCH:
        return {"dpi": page.resolution}
    return {}


def _parse_imagej(info: dict[str, Any], steps: dict[str, float], unit: str, colormap: Any) -> dict[str, Any]:
    unit = info.get("unit", unit)
    slices = info.get("slices", info.get("images", 1) // (info.get("channels", 1) * info.get("frames", 1)))
    if "spacing" in info or (slices > 1 and "unit" in info):  # ImageJ leaves out a spacing of 1
        steps = {**steps, "Z": abs(info.get("spacing", 1.0))}
    display = {key: info[key] for key in _DISPLAY if key in info}
    tables = np.reshape(info.get("LUTs", []), (-1, 3, 256)).astype(np.uint8)
    if len(tables):
        display["LUTs"] = [table.tobytes() for table in tables]
    if colormap is not None and colormap.shape == (3, 256):
        display["colormap"] = colormap.tolist()
    sizes = {axis: (step, info.get(f"{axis.lower()}unit", unit)) for axis, step in steps.items()}
    return {
        "tiff_kind": "imagej",
        "pixel_size": in_one_unit(sizes),
        "frame_interval": seconds(info.get("finterval"), info.get("tunit", "s")),
        "channel_colours": [table[:, -1].tobytes().hex().upper() for table in tables] or None,
        "imagej_display": display or None,
    }


def options(kind: str, image: ImageFile, axes: str) -> dict[str, Any]:
    """The arguments of ``tifffile.imwrite`` that record the axes and metadata in one dialect."""
    steps = dict(image.metadata.get("pixel_size", {}))
    unit = steps.pop("unit", "pixel")
    info: dict[str, Any] = {"axes": axes}
    tags: dict[str, Any] = {"imagej": kind == "imagej", "ome": kind == "ome"}
    density = (1 / steps["X"], 1 / steps["Y"]) if {"X", "Y"} <= steps.keys() else None
    if kind == "imagej":
        info |= _display(image) | {"finterval": image.metadata.get("frame_interval")}
        # A missing spacing would mean 1, whereas ImageJ ignores one of 0.
        info |= {"unit": unit, "spacing": steps.get("Z", 0 if "Z" in axes else None)} if steps else {}
        tags |= {"resolution": density, "colormap": info.pop("colormap", None)}
    elif density and unit == "cm":
        tags |= {"resolution": density, "resolutionunit": "CENTIMETER"}
    elif dpi := image.metadata.get("dpi"):
        tags |= {"resolution": dpi, "resolutionunit": "INCH"}
    else:
        tags |= {"resolution": (1, 1), "resolutionunit": "NONE"}
    if kind == "ome":
        info |= ome.fields(image.metadata)
    return {**tags, "metadata": given(**info)}


def _display(image: ImageFile) -> dict[str, Any]:
    """ImageJ's own display settings, or else a lookup table for each channel's colour."""
    display = dict(image.metadata.get("imagej_display", {}))
    if "LUTs" in display:
        display["LUTs"] = [np.frombuffer(table, np.uint8).reshape(3, 256) for table in display["LUTs"]]
    elif length(image, "C") > 1 and (colours := image.metadata.get("channel_colours")):
        ramps = (np.linspace(0, list(bytes.fromhex(colour)), 256).T for colour in colours)
        display |= {"mode": "composite", "LUTs": [ramp.round().astype(np.uint8) for ramp in ramps]}
    if (table := display.pop("colormap", None)) and image.data.dtype != np.int16:  # tifffile takes none there
        display["colormap"] = np.array(table, np.uint16)
    labels = display.pop("Labels", [])
    labels = [labels] if isinstance(labels, str) else labels
    channels = 1 if image.metadata.get("rgb") else length(image, "C")
    if len(labels) == length(image, "T") * length(image, "Z") * channels:
        display["Labels"] = labels
    return display
