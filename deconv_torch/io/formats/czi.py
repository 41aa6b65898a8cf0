"""Zeiss's CZI, through pylibCZIrw. Scenes, views and phases are separate images; tiles are joined."""

from typing import Any
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from ..image import ImageFile
from ..metadata.optics import MODES, Channel, optics, pinhole_from_airy, positive
from .microscope import assemble, separate_images
from .table import Request

_GREY_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_COLOUR_TYPES = {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
_TYPES = _GREY_TYPES | _COLOUR_TYPES


def read(request: Request) -> ImageFile:
    with czi.open_czi(str(request.path)) as file:
        sizes = {axis: stop - start for axis, (start, stop) in file.total_bounding_box.items()}
        scenes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
        images = [(scene, place) for scene in sorted(scenes) for place in separate_images(sizes)]
        scene, place = request.choose(images)
        kinds = set(file.pixel_types.values())
        if unknown := kinds - _TYPES.keys():
            raise ValueError(f"pixels of the type {unknown.pop()} are not supported")
        rgb = any(kind in _COLOUR_TYPES for kind in kinds)
        if rgb and sizes["C"] > 1:
            raise ValueError("holds a colour picture among several channels; export them one by one")
        area, dtype = scenes[scene], np.result_type(*(_TYPES[kind] for kind in kinds))
        shape = sizes["T"], sizes["C"], sizes["Z"], area.h, area.w, 3 if rgb else 1
        request.check_size(shape, dtype.itemsize)
        data = np.empty(shape, dtype)
        for t, c, z in np.ndindex(shape[:3]):
            data[t, c, z] = file.read(roi=area, plane=place | {"T": t, "C": c, "Z": z}, scene=scene)
        root = ElementTree.fromstring(file.raw_metadata)
    channels = root.findall("Metadata/Information/Image/Dimensions/Channels/Channel")
    distance = "Metadata/Scaling/Items/Distance[@Id='{}']/Value"
    steps = {axis: positive(root.findtext(distance.format(axis)), 1e-6) for axis in "XYZ"}
    interval = root.findtext("Metadata/Information/Image/Dimensions/T/Positions/Interval/Increment")
    return assemble(
        np.moveaxis(data[:, 0, ..., ::-1], -1, 1) if rgb else data[..., 0],
        "TCZYX",
        steps=steps | {"T": positive(interval)},
        bits=int(root.findtext("Metadata/Information/Image/ComponentBitCount") or 0),
        names=[channel.get("Name") for channel in channels],
        colours=[channel.findtext("Color", "")[-6:] for channel in channels],
        rgb=rgb,
        optics=_optics(root, channels if len(channels) == sizes["C"] and not rgb else []),
    )


def _optics(root: ElementTree.Element, channels: list[ElementTree.Element]) -> dict[str, Any] | None:
    settings = "Metadata/Information/Image/ObjectiveSettings"
    used = {reference.get("Id") for reference in root.findall(f"{settings}/ObjectiveRef")}
    lenses = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    lenses = [lens for lens in lenses if lens.get("Id") in used] or lenses
    lens = {part.tag: part.text for part in lenses[0]} if len(lenses) == 1 else {}

    def describe(channel: ElementTree.Element) -> Channel:
        emission = positive(channel.findtext("EmissionWavelength"), 1000)
        return Channel(
            MODES.get(channel.findtext("AcquisitionMode", "")),
            emission,
            positive(channel.findtext("ExcitationWavelength"), 1000),
            pinhole_from_airy(channel.findtext("PinholeSizeAiry"), emission, lens.get("LensNA")),
        )

    index = lens.get("ImmersionRefractiveIndex") or root.findtext(f"{settings}/RefractiveIndex")
    return optics(map(describe, channels), lens.get("LensNA"), index, lens.get("Immersion"))
