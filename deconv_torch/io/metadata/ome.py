"""OME-XML: the scale, channels and optics of an image."""

import json
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from .optics import MODES, Channel, optics, positive
from .units import METRES, convert, in_one_unit, seconds

_SYMBOLS = {"um": "µm", "angstrom": "Å", "inch": "in"}
# OME has no field for the sample's index, and its pinhole is the physical one. An annotation holds these two.
_ANNOTATION, _ANNOTATED = "deconv-torch/optics", ("sample_index", "pinhole")


def parse(xml: str, series: int) -> dict[str, Any] | None:
    """The metadata of one of the images, if the XML describes it."""
    root = ElementTree.fromstring(xml)
    images = root.findall("{*}Image[{*}Pixels]")
    if series >= len(images):
        return None
    pixels = images[series].findall("{*}Pixels")[0]
    sizes = {
        axis: (float(step), pixels.get(f"PhysicalSize{axis}Unit", "um"))
        for axis in "XYZ"
        if (step := pixels.get(f"PhysicalSize{axis}"))
    }
    channels = pixels.findall("{*}Channel")
    names, colours = ([channel.get(key) for channel in channels] for key in ("Name", "Color"))
    rgba = [f"{int(colour) % 2**32:08X}" for colour in colours if colour and colour.lstrip("-").isdigit()]
    return {
        "tiff_kind": "ome",
        "pixel_size": in_one_unit(sizes),
        "frame_interval": seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
        "channel_names": names if names and all(names) else None,
        "channel_colours": [colour[:6] for colour in rgba] if len(rgba) == len(colours) else None,
        "optics": _optics(root, images[series], channels),
    }


def _optics(root: Element, image: Element, channels: list[Element]) -> dict[str, Any] | None:
    settings = next((one.attrib for one in image.findall("{*}ObjectiveSettings")), {})
    lenses = [lens.attrib for lens in root.findall("{*}Instrument/{*}Objective")]
    lenses = [lens for lens in lenses if lens.get("ID") == settings.get("ID")] or lenses
    lens = lenses[0] if len(lenses) == 1 else {}
    magnification = lens.get("CalibratedMagnification") or lens.get("NominalMagnification")

    def length(channel: Element, name: str, unit: str) -> float | None:
        value = positive(channel.get(name))
        return value and convert(value, channel.get(f"{name}Unit", unit), "um")

    described = [
        Channel(
            MODES.get(channel.get("AcquisitionMode", "")),
            length(channel, "EmissionWavelength", "nm"),
            length(channel, "ExcitationWavelength", "nm"),
            positive(length(channel, "PinholeSize", "um"), magnification),
        )
        for channel in channels
        for _ in range(int(channel.get("SamplesPerPixel", 1)))
    ]
    found = optics(described, lens.get("LensNA"), settings.get("RefractiveIndex"), lens.get("Immersion"))
    notes = root.findall(f".//{{*}}MapAnnotation[@Namespace='{_ANNOTATION}']/{{*}}Value/{{*}}M")
    return (found or {}) | {note.attrib["K"]: json.loads(note.text or "") for note in notes} or None


def fields(metadata: dict[str, Any]) -> dict[str, Any]:
    """What tifffile's ``metadata`` argument can record."""
    steps = dict(metadata.get("pixel_size", {}))
    unit = steps.pop("unit", "pixel")
    rgba = (bytes.fromhex(f"{colour}FF") for colour in metadata.get("channel_colours", ()))
    colours = [int.from_bytes(colour, signed=True) for colour in rgba]
    channel = {key: x for key, x in (("Name", metadata.get("channel_names")), ("Color", colours)) if x}
    info = {"TimeIncrement": metadata.get("frame_interval"), "Channel": channel or None}
    for axis, step in steps.items() if unit in (*METRES, "pixel") else ():
        info |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": _SYMBOLS.get(unit, unit)}
    return info


def with_optics(xml: str, stated: dict[str, Any]) -> bytes:
    """The XML of one image, as tifffile writes it, with the optics added."""
    root = ElementTree.fromstring(xml)
    root.set("xmlns", root.tag[1:].partition("}")[0])
    for element in root.iter():  # or every tag would get a prefix, which some readers do not expect
        element.tag = element.tag.partition("}")[2]
    image = root.findall("Image")[0]

    def attribute(name: str, key: str) -> dict[str, str]:
        return {name: str(stated[key])} if stated.get(key) else {}

    root.insert(0, instrument := Element("Instrument", ID="Instrument:0"))
    SubElement(instrument, "Objective", attribute("LensNA", "na"), ID="Objective:0")
    image[:0] = [
        Element("InstrumentRef", ID="Instrument:0"),
        Element("ObjectiveSettings", attribute("RefractiveIndex", "refractive_index"), ID="Objective:0"),
    ]
    mode = next((name for name, modality in MODES.items() if modality == stated.get("modality")), None)
    for number, channel in enumerate(image.findall("Pixels/Channel")):
        channel.attrib |= {"AcquisitionMode": mode} if mode else {}
        for key in ("emission", "excitation"):
            if number < len(values := stated.get(key, ())) and values[number]:
                channel.set(f"{key.title()}Wavelength", f"{1000 * values[number]:.12g}")
    if notes := {key: stated[key] for key in _ANNOTATED if key in stated}:
        SubElement(image, "AnnotationRef", ID="Annotation:0")
        annotations = SubElement(root, "StructuredAnnotations")
        annotation = SubElement(annotations, "MapAnnotation", ID="Annotation:0", Namespace=_ANNOTATION)
        pairs = SubElement(annotation, "Value")
        for key, value in notes.items():
            SubElement(pairs, "M", K=key).text = json.dumps(value, default=float)
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))
