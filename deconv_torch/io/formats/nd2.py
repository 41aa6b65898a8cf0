"""Nikon's ND2, through nd2. Stage positions are separate images."""

from typing import Any

import nd2
import numpy as np

from ..image import ImageFile
from ..metadata.optics import Channel, optics, positive
from .microscope import assemble, separate_images
from .table import Request

_CONFOCAL = {"laserScanConfocal", "spinningDiskConfocal", "sweptFieldConfocalPinhole"}
# With these flags, the PSF is neither a widefield nor a confocal microscope's.
_SUPER_RESOLUTION = {"SIM", "iSIM", "sora", "liveSR", "RCM"}
_OTHER = _SUPER_RESOLUTION | {"multiphoton", "TIRF", "dsdConfocal", "sweptFieldConfocalSlit"}


def read(request: Request) -> ImageFile:
    # Given a name, nd2 would judge the file by its suffix.
    with request.path.open("rb") as stream, nd2.ND2File(stream) as file:
        sizes = dict(file.sizes)
        if "S" in sizes and "C" in sizes:
            raise ValueError("holds several channels of a colour camera; export them one by one")
        place = request.choose(separate_images(sizes, "TCZYXS"))
        kept = {axis: n for axis, n in sizes.items() if axis not in place}
        request.check_size(list(kept.values()), file.dtype.itemsize)
        loops = {axis: n for axis, n in sizes.items() if axis not in "CYXS"}
        numbers = np.arange(np.prod(list(loops.values()), dtype=int)).reshape(tuple(loops.values()))
        numbers = np.asarray(numbers[tuple(place.get(axis, slice(None)) for axis in loops)])
        data = np.stack([file.read_frame(number) for number in numbers.flat]).reshape(*kept.values())
        channels: Any = file.metadata.channels or []
        return assemble(
            data,
            "".join(kept).replace("S", "C"),
            steps=_steps(channels) | {"T": _interval(file, numbers, kept.get("T", 1))},
            bits=file.attributes.bitsPerComponentSignificant,
            names=[one.channel.name for one in channels],
            colours=["{:02X}{:02X}{:02X}".format(*one.channel.color[:3]) for one in channels],
            optics=_optics(channels * kept.get("S", 1)),
        )


def _steps(channels: Any) -> dict[str, float | None]:
    if not channels:
        return {}
    volume = channels[0].volume
    stated = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
    return {axis: positive(step) for axis, step, calibrated in stated if calibrated}


def _interval(file: Any, numbers: Any, count: int) -> float | None:
    """The mean time between time points, by the clock: the period that was asked for may be 0."""
    if count < 2:
        return None
    firsts = numbers.reshape(count, -1)[[0, -1], 0]
    start, end = (file.frame_metadata(int(number)).channels[0].time.relativeTimeMs for number in firsts)
    return positive(end - start, 1000 * (count - 1))


def _optics(channels: Any) -> dict[str, Any] | None:
    if not channels:
        return None
    lens = channels[0].microscope
    return optics(map(_channel, channels), lens.objectiveNumericalAperture, lens.immersionRefractiveIndex)


def _channel(one: Any) -> Channel:
    scope = one.microscope
    flags = set(scope.modalityFlags)
    confocal = bool(flags & _CONFOCAL)
    return Channel(
        None if flags & _OTHER or "fluorescence" not in flags else "confocal" if confocal else "widefield",
        positive(one.channel.emissionLambdaNm, 1000),
        positive(one.channel.excitationLambdaNm, 1000),
        positive(scope.pinholeDiameterUm, scope.objectiveMagnification) if confocal else None,
    )
