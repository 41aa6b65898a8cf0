"""TIFF, through tifffile."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ..atomic import open_checked
from ..blank import no_data_value
from ..colour import cmyk_to_rgb, is_grey
from ..image import ORDER, UNNAMED, Array, ImageFile, length, transpose
from ..metadata import ome, tiff_tags
from .table import Request, captured_log

_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_GDAL_NODATA = 42113  # the tag in which a GeoTIFF spells out its no-data value


def is_dng(path: Path) -> bool:
    with captured_log("tifffile"), tifffile.TiffFile(path) as tiff:
        return bool(tiff.pages) and "DNGVersion" in tiff.pages.first.tags


def read(request: Request) -> ImageFile:
    with _refusing_damage(), tifffile.TiffFile(request.path) as tiff:
        levels = [(number, level) for number, series in enumerate(tiff.series) for level in series.levels]
        if not levels:
            raise ValueError("holds no image")
        full_size = [(number, level) for number, level in levels if not level.keyframe.is_reduced]
        number, series = request.choose(full_size or levels)
        page = series.keyframe
        # ImageJ and OME use a palette only to display measured values.
        paletted = page.photometric == PHOTOMETRIC.PALETTE and not (tiff.is_imagej or tiff.is_ome)
        request.check_size((*series.shape, 3) if paletted else series.shape, series.dtype.itemsize)
        if series.dataoffset is None and any(plane is None for plane in series):
            raise ValueError("some of its planes are missing, or in another file that was not found")
        metadata = tiff_tags.parse(tiff, page, number)
        metadata |= {"icc_profile": page.iccprofile, "orientation": page.tags.valueof("Orientation")}
        metadata |= {"mosaic": _mosaic(page), "unread_parts": len(levels) - 1 or None}
        data, axes = series.asarray(), series.axes
        if data.shape != series.shape:
            raise ValueError("the file is truncated or damaged")
        if data.dtype == bool:
            data = data * np.uint8(255)
        if page.samplesperpixel > 1 and "S" not in axes:  # a description renamed the samples
            position = len(axes) - len(page.axes) + page.axes.index("S")
            axes = axes[:position] + "S" + axes[position + 1 :]
        samples = np.moveaxis(data, axes.index("S"), -1) if "S" in axes else data[..., None]
        colours, alpha = _decode(samples, page, paletted, metadata)
        if not paletted:
            metadata["no_data"] = no_data_value(page.tags.valueof(_GDAL_NODATA), colours.dtype)
    return _assemble(colours, alpha, axes, metadata)


def _mosaic(page: tifffile.TiffPage) -> str | None:
    """The colours of the filters over a raw sensor's pixels, row by row."""
    if page.samplesperpixel == 1 and (pattern := page.tags.valueof("CFAPattern")):
        return "".join("RGBCMYW"[colour] for colour in pattern)
    return "CFA" if page.photometric == PHOTOMETRIC.CFA else None


def _decode(
    samples: Array, page: tifffile.TiffPage, paletted: bool, metadata: dict[str, Any]
) -> tuple[Array, Array | None]:
    """Split the last axis into channels and alpha, and note in ``metadata`` what they mean."""
    alpha, photometric = None, page.photometric
    for position, meaning in enumerate(page.extrasamples, -len(page.extrasamples)):
        if meaning in _ALPHAS:
            alpha, samples = samples[..., position], np.delete(samples, position, axis=-1)
            metadata["premultiplied"] = meaning == EXTRASAMPLE.ASSOCALPHA
            break
    is_jpeg = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)  # its decoder turns YCbCr into RGB
    rgb = photometric == PHOTOMETRIC.RGB or (photometric == PHOTOMETRIC.YCBCR and is_jpeg)
    if paletted and page.colormap is not None:
        palette = page.colormap.T
        palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
        rgb = not is_grey(palette)
        samples = palette[:, : 3 if rgb else 1][samples[..., 0]]
    elif photometric == PHOTOMETRIC.SEPARATED and samples.shape[-1] == 4:
        samples, rgb = cmyk_to_rgb(samples, metadata.pop("icc_profile")), True
    elif photometric == PHOTOMETRIC.MINISWHITE:
        metadata["white_is_zero"] = True
    elif not rgb and photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.PALETTE, PHOTOMETRIC.CFA):
        raise ValueError(f"the colour space {PHOTOMETRIC(photometric).name} is not supported; save it as RGB")
    metadata["rgb"] = rgb and samples.shape[-1] == 3
    return samples, alpha


def _assemble(colours: Array, alpha: Array | None, stored: str, metadata: dict[str, Any]) -> ImageFile:
    """Put the samples back where they were stored, as ``C``, or drop their axis if there is only one."""
    coloured = colours.shape[-1] > 1
    known = ORDER.replace("C", "") if coloured or alpha is not None else ORDER
    axes = "".join(axis if axis in known else UNNAMED for axis in stored if axis != "S")
    if not coloured:
        return ImageFile(colours[..., 0], axes, alpha, metadata)
    position = stored.index("S") if "S" in stored else len(stored)
    axes = f"{axes[:position]}C{axes[position:]}"
    return ImageFile(np.moveaxis(colours, -1, position), axes, alpha, metadata)


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile logs an error for a broken chain of pages, then returns the planes that came before it."""
    with captured_log("tifffile") as records:
        yield
    for record in records:
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():  # a bad tag is harmless
            raise ValueError(f"the file is truncated or damaged ({record.getMessage()})")


def write(path: Path, image: ImageFile) -> None:
    rgb = length(image, "C") == 3 and image.metadata.get("rgb", image.axes == "CYX")
    interleaved = "C" in image.axes and (rgb or image.alpha is not None)
    image = transpose(image, "TZYXC" if interleaved else "TZCYX")
    data, axes = image.data, image.axes.replace("C", "S") if interleaved else image.axes
    extra = [EXTRASAMPLE.UNSPECIFIED] * (length(image, "C") - 1) if interleaved and not rgb else []
    if image.alpha is not None:
        data = np.concatenate([data if interleaved else data[..., None], image.alpha[..., None]], axis=-1)
        axes = axes.rstrip("S") + "S"
        premultiplied = image.metadata.get("premultiplied")
        extra.append(EXTRASAMPLE.ASSOCALPHA if premultiplied else EXTRASAMPLE.UNASSALPHA)
    kind = _dialect(image, axes)
    if kind == "plain" and image.metadata["axes_guessed"] and "C" not in axes:
        axes = axes.replace("Z", "Q").replace("T", "Q")  # a guess is not recorded as a fact
    if kind == "imagej" and "S" not in axes:  # or tifffile takes a width of 1 for the samples
        data, axes = data[..., None], axes + "S"
    options = tiff_tags.options(kind, image, axes)
    grey = "miniswhite" if image.metadata.get("white_is_zero") else "minisblack"
    if options.get("colormap") is not None and data.dtype == np.uint8:
        grey = "palette"
    if (no_data := image.metadata.get("no_data")) is not None:
        options["extratags"] = [(_GDAL_NODATA, "s", 0, str(no_data), False)]
    with open_checked(path) as file:
        tifffile.imwrite(
            file,
            data,
            photometric="rgb" if rgb else grey,
            planarconfig="contig" if rgb or extra else None,
            extrasamples=extra or None,
            iccprofile=image.metadata.get("icc_profile"),
            **options,
        )
        if optics := image.metadata.get("optics"):
            file.seek(0)
            with tifffile.TiffFile(file) as tiff:
                description = tiff.pages.first.tags["ImageDescription"]
                description.overwrite(ome.with_optics(description.value, optics))


def _dialect(image: ImageFile, axes: str) -> str:
    """That of the source if it can hold the image, or else the simplest that records axes and pixel size."""
    source = "ome" if image.metadata.get("optics") else image.metadata.get("tiff_kind")
    size = image.metadata.get("pixel_size", {"unit": "cm"})
    unlabelled = axes in ("YX", "YXS") or (image.metadata["axes_guessed"] and "C" not in axes)
    if source is None and unlabelled and size["unit"] == "cm" and "Z" not in size:
        return "plain"
    types = ("uint8",) if "S" in axes else ("uint8", "uint16", "int16", "float32")
    fits_imagej = image.data.dtype.name in types and image.alpha is None and image.data.nbytes < 2**32 - 2**25
    return "imagej" if fits_imagej and source != "ome" else "ome"
