"""The light in which a blur acted: the stored values, or those before a camera's tone curve."""

from dataclasses import replace

from ...measure.measurement import Measurement
from ...measure.sensor import white_level
from ...problems.sensor import Sensor


def in_linear_light(capture: Measurement, sensor: Sensor) -> Measurement:
    """``capture`` with the tone curve of ``sensor`` undone, if it has one."""
    white = white_level(capture.image)[0] if sensor.white is None else sensor.white
    curve = replace(sensor, white=white).curve
    return capture if curve is None else replace(capture, image=curve.decode(capture.image)[0])
