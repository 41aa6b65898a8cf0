"""Leica's LIF, through liffile. Series, mosaic tiles and rotations are separate images."""

from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from ..image import ImageFile
from ..metadata.optics import Channel, optics, pinhole_from_airy, positive
from .microscope import assemble, separate_images
from .table import Request

# What may serve as the channel axis, best first: RGB samples, detectors, emission and excitation sweeps.
_CHANNEL_AXES = "SCλΛ"
_PRIMARIES = {"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF"}
_COLOURS = _PRIMARIES | {"Cyan": "00FFFF", "Magenta": "FF00FF", "Yellow": "FFFF00", "Gray": "FFFFFF"}


def read(request: Request) -> ImageFile:
    with liffile.LifFile(request.path) as file:
        found = [
            (image, place)
            for image in file.images
            if not image.is_flim and "X" in image.sizes and image.ndim > 1
            for place in separate_images(image.sizes, "TZYX" + _channel_axis(image))
        ]
        if not found:
            raise ValueError("holds no image")
        image, place = request.choose(found)
        kept, channel = {a: n for a, n in image.sizes.items() if a not in place}, _channel_axis(image)
        request.check_size(list(kept.values()), image.dtype.itemsize)
        if image.memory_block.size < image.nbytes:
            raise ValueError("the image is truncated: its acquisition may have been stopped")
        whole = image.asarray(out="memmap" if place else None)
        data = np.array(whole[tuple(place.get(axis, slice(None)) for axis in image.sizes)])
        steps = {axis: positive(abs(x[-1] - x[0]), len(x) - 1) for axis, x in image.coords.items()}
        described = image.xml_element.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
        return assemble(
            data,
            "".join("C" if axis == channel else axis for axis in kept),
            steps={axis: step if axis == "T" else positive(step, 1e-6) for axis, step in steps.items()},
            bits=max((int(one.get("Resolution", 0)) for one in described), default=None),
            colours=[_COLOURS.get(one.get("LUTName", "")) for one in described],
            rgb=channel == "S" and kept["S"] == 3,
            optics=_optics(image, channel, kept.get(channel, 1)),
        )


def _channel_axis(image: Any) -> str:
    return next((axis for axis in _CHANNEL_AXES if axis in image.sizes), "C")


def _optics(image: Any, axis: str, count: int) -> dict[str, Any] | None:
    hardware = image.xml_element.find("./Data/Image/Attachment[@Name='HardwareSetting']")
    if hardware is None:
        return None
    if (settings := hardware.find("ATLConfocalSettingDefinition")) is not None:
        scans = hardware.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
        sweep = 1e9 * image.coords["λ"] if axis == "λ" and "λ" in image.coords else None
        channels = [one for scan in scans or [settings] for one in _detectors(scan, settings, sweep)]
    elif (settings := hardware.find("ATLCameraSettingDefinition")) is not None:
        stated = settings.iter("WideFieldChannelInfo")
        channels = [Channel("widefield", positive(one.get("EmissionWavelength"), 1000)) for one in stated]
    else:
        return None
    # If the settings cannot be matched with the channels, only the kind of microscope is kept.
    if len(channels) != count or (axis != "λ" and "λ" in image.sizes):
        channels = [Channel(one.modality) for one in channels]
    return optics(channels, settings.get("NumericalAperture"), settings.get("RefractionIndex"))


def _detectors(scan: Element, common: Element, sweep: Any) -> list[Channel]:
    """The channels of one scan: its active detectors, or the bands that start at ``sweep``, in nm."""
    stated = common.attrib | scan.attrib
    reference = positive(stated.get("EmissionWavelengthForPinholeAiryCalculation", 580), 1000)
    pinhole = pinhole_from_airy(stated.get("PinholeAiry"), reference, stated.get("NumericalAperture"))
    lines = (line for line in scan.iter("LaserLineSetting") if positive(line.get("IntensityDev")))
    lasers = [float(line.attrib["LaserLine"]) for line in lines]
    bands = {x.get("Channel"): x for owner in (common, scan) for x in owner.findall("Spectro/MultiBand")}
    channels = []
    for detector in scan.findall("DetectorList/Detector[@IsActive='1']"):
        if (band := bands.get(detector.get("Channel"))) is None:  # transmitted light, or no pinhole
            channels.append(Channel())
            continue
        left, right = float(band.attrib["LeftWorld"]), float(band.attrib["RightWorld"])
        for start in [left] if sweep is None else sweep:
            emission = float(start + (right - left) / 2)
            laser = max((line for line in lasers if line < emission), default=None)
            modality = None if stated.get("IsSTEDActive") == "1" else "confocal"
            channels.append(Channel(modality, emission / 1000, positive(laser, 1000), pinhole))
    return channels
