"""Pixel size, frame interval and channel names in the three dialects of TIFF: plain, ImageJ and OME."""

from typing import Any
from xml.etree import ElementTree

import tifffile

from ._image import ImageFile
from ._units import METRES, in_one_unit, seconds


def parse(tiff: tifffile.TiffFile, page: tifffile.TiffPage, series: int) -> dict[str, Any]:
    """What the file says about the scale of one of its images."""
    density = dict(zip("XY", page.resolution, strict=True)) if "XResolution" in page.tags else {}
    steps = {axis: 1 / value for axis, value in density.items() if value > 0}
    if tiff.ome_metadata:
        images = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")
        if series < len(images):
            return _parse_ome(images[series])
    if tiff.imagej_metadata:
        return _parse_imagej(tiff.imagej_metadata, steps)
    if len(steps) == 2 and page.resolutionunit == tifffile.RESUNIT.CENTIMETER:
        return {"pixel_size": {**steps, "unit": "cm"}}
    if len(steps) == 2 and page.resolutionunit == tifffile.RESUNIT.INCH:
        return {"dpi": page.resolution}
    return {}


def _parse_ome(pixels: ElementTree.Element) -> dict[str, Any]:
    sizes = {
        axis: (float(step), pixels.get(f"PhysicalSize{axis}Unit", "um"))
        for axis in "XYZ"
        if (step := pixels.get(f"PhysicalSize{axis}"))
    }
    names = [channel.get("Name") for channel in pixels.findall("{*}Channel")]
    return {
        "tiff_kind": "ome",
        "pixel_size": in_one_unit(sizes),
        "frame_interval": seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
        "channel_names": names if names and all(names) else None,
    }


def _parse_imagej(info: dict[str, Any], steps: dict[str, float]) -> dict[str, Any]:
    if "spacing" in info:
        steps = {**steps, "Z": abs(info["spacing"])}
    unit = info.get("unit", "pixel")
    return {
        "tiff_kind": "imagej",
        "pixel_size": in_one_unit(
            {axis: (step, info.get(f"{axis.lower()}unit", unit)) for axis, step in steps.items()}
        ),
        "frame_interval": seconds(info.get("finterval"), info.get("tunit", "s")),
    }


def options(kind: str, image: ImageFile, axes: str) -> dict[str, Any]:
    """The arguments of ``tifffile.imwrite`` that record the axes and scale in one dialect."""
    steps = dict(image.metadata.get("pixel_size", {}))
    unit = steps.pop("unit", "pixel")
    interval = image.metadata.get("frame_interval")
    info: dict[str, Any] = {"axes": axes}
    tags: dict[str, Any] = {"imagej": kind == "imagej", "ome": kind == "ome"}
    density = (1 / steps["X"], 1 / steps["Y"]) if {"X", "Y"} <= steps.keys() else None
    if kind == "imagej":
        info |= {"unit": unit if steps else None, "spacing": steps.get("Z"), "finterval": interval}
        tags["resolution"] = density
    elif density and unit == "cm":
        tags |= {"resolution": density, "resolutionunit": "CENTIMETER"}
    elif dpi := image.metadata.get("dpi"):
        tags |= {"resolution": dpi, "resolutionunit": "INCH"}
    else:
        tags |= {"resolution": (1, 1), "resolutionunit": "NONE"}
    if kind == "ome":
        names = image.metadata.get("channel_names")
        info |= {"TimeIncrement": interval, "Channel": names and {"Name": names}}
        for axis, step in steps.items() if unit in METRES else ():
            info |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": unit.replace("u", "µ")}
    return {**tags, "metadata": {key: value for key, value in info.items() if value is not None}}
