"""Camera raw and DNG, through rawpy: demosaiced, and otherwise the sensor's own counts."""

from typing import Any

import numpy as np
import rawpy

from ..colour import from_samples
from ..image import ImageFile
from .table import Request

# From linear sRGB to CIE XYZ, IEC 61966-2-1.
_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def read(request: Request) -> ImageFile:
    with request.choose([request.path]).open("rb") as file, rawpy.RawPy() as raw:
        try:
            raw.open_buffer(file)
            request.check_size((raw.sizes.height, raw.sizes.width, 3), 2)
            raw.unpack()
            if raw.num_colors not in (1, 3):
                raise ValueError(f"its colour mosaic is {raw.color_desc.decode()}, not red, green and blue")
            metadata = {"sensor": _sensor(raw), "camera_to_srgb": _to_srgb(raw)}
            # The common black level stays in, since taking it off would clip the noise around it.
            blacks = np.array(raw.black_level_per_channel) - int(metadata["sensor"]["offset"])
            samples = raw.postprocess(
                user_black=0,
                user_cblack=blacks.clip(0).tolist(),
                user_wb=[1, 1, 1, 1],
                output_color=rawpy.ColorSpace.raw,
                output_bps=16,
                gamma=(1, 1),
                no_auto_scale=True,
                no_auto_bright=True,
            )
        except rawpy.LibRawError as error:
            raise ValueError(f"damaged, or from a camera that LibRaw does not know ({error})") from error
    return from_samples(np.atleast_3d(samples), metadata)


def _sensor(raw: Any) -> dict[str, float]:
    black = min(raw.black_level_per_channel[: raw.num_colors])
    whites = (raw.white_level, *(raw.camera_white_level_per_channel or ()))
    white = min(level for level in whites if level > black)
    return {"gamma": 1.0, "offset": float(black), "saturation": float(white)}


def _to_srgb(raw: Any) -> Any:
    """The white balance as shot, and the matrix from the balanced colours to linear sRGB."""
    if raw.num_colors == 1:
        return {"balance": [1.0], "matrix": [[1.0]]}
    choices = raw.camera_whitebalance[:3], raw.daylight_whitebalance[:3], [1.0] * 3
    balance = next(np.array(gains) / min(gains) for gains in choices if min(gains) > 0)
    matrix, from_srgb = raw.color_matrix[:, :3], raw.rgb_xyz_matrix[:3] @ _XYZ
    if not matrix.any():
        matrix = np.linalg.inv(from_srgb / from_srgb.sum(1, keepdims=True)) if from_srgb.any() else np.eye(3)
    return {"balance": balance.tolist(), "matrix": matrix.tolist()}
