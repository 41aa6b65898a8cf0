"""Between the interleaved samples of picture formats and separate colour and alpha."""

from dataclasses import replace
from io import BytesIO
from typing import Any

import numpy as np

from .image import Array, ImageFile, lengths, transpose, white


def from_samples(samples: Array, metadata: dict[str, Any], *, palette: bool = False) -> ImageFile:
    """Split ``([T,] Y, X, samples)`` of grey or RGB, each with or without alpha."""
    count = samples.shape[-1]
    axes = "TYX"[4 - samples.ndim :]
    alpha = samples[..., -1] if count in (2, 4) else None
    if count < 3 or (palette and is_grey(samples[..., :3])):
        profile = metadata.get("icc_profile") if count < 3 else None
        return ImageFile(samples[..., 0], axes, alpha, {**metadata, "rgb": False, "icc_profile": profile})
    return ImageFile(samples[..., :3], axes + "C", alpha, {**metadata, "rgb": True})


def to_samples(image: ImageFile) -> Array:
    """Interleave one picture as ``(Y, X, samples)``, or ``(Y, X)`` if it is grey and opaque."""
    shape = *lengths(image, "YX"), -1
    samples = transpose(image, "TZYXC").data.reshape(shape)
    if image.alpha is not None:
        samples = np.concatenate([samples, image.alpha.reshape(shape)], axis=-1)
    return np.ascontiguousarray(samples if samples.shape[-1] > 1 else samples[..., 0])


def with_straight_alpha(image: ImageFile) -> ImageFile:
    """The image with its colour not multiplied by alpha."""
    if image.alpha is None or not image.metadata.get("premultiplied"):
        return image
    opacity = np.where(image.alpha > 0, image.alpha / white(image.alpha.dtype), 1)
    if "C" in image.axes:
        opacity = np.expand_dims(opacity, image.axes.index("C"))
    return replace(image, data=image.data / opacity, metadata={**image.metadata, "premultiplied": False})


def developed(image: ImageFile) -> Array:
    """The counts of a raw file as sRGB from 0 to 1, with the camera's white balance."""
    sensor, camera = image.metadata["sensor"], image.metadata["camera_to_srgb"]
    light = (image.data.astype(np.float32) - sensor["offset"]) / (sensor["saturation"] - sensor["offset"])
    colours = light.reshape(len(camera["balance"]), -1) * np.array(camera["balance"], np.float32)[:, None]
    # Clipped before the matrix, so that a saturated highlight is white.
    mixed = np.array(camera["matrix"], np.float32) @ colours.clip(0, 1)
    return to_srgb(mixed.clip(0, 1)).reshape(light.shape)


# The sRGB curves of IEC 61966-2-1. Their linear toe continues below zero, so nothing is clipped.
def from_srgb(value: Array) -> Array:
    return np.where(value <= 0.04045, value / 12.92, ((np.abs(value) + 0.055) / 1.055) ** 2.4)


def to_srgb(light: Array) -> Array:
    return np.where(light <= 0.0031308, light * 12.92, 1.055 * np.abs(light) ** (1 / 2.4) - 0.055)


def is_grey(colours: Array) -> bool:
    return bool((colours == colours[..., :1]).all())


def cmyk_to_rgb(inks: Array, profile: bytes | None) -> Array:
    """Convert ``(..., 4)`` inks: to sRGB where 8-bit inks have a profile, else as (1 − C)(1 − K)."""
    if profile and inks.dtype == np.uint8:
        from PIL import Image, ImageCms

        picture = Image.frombytes("CMYK", (inks.shape[-2], inks[..., 0, 0].size), inks.tobytes())
        source, srgb = ImageCms.ImageCmsProfile(BytesIO(profile)), ImageCms.createProfile("sRGB")
        rgb = ImageCms.profileToProfile(picture, source, srgb, outputMode="RGB")
        return np.asarray(rgb).reshape(*inks.shape[:-1], 3)
    light = 1 - inks.astype(np.float32) / white(inks.dtype)
    values: Array = light[..., :3] * light[..., 3:] * white(inks.dtype)
    return (values if inks.dtype.kind == "f" else np.rint(values)).astype(inks.dtype)
