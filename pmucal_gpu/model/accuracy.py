"""IEC 61869 accuracy classes at rated value."""

import math

from pmucal_gpu.options.settings import AccuracyClass

_MINUTE_RAD = math.radians(1 / 60)
# Ratio error as a fraction, then the phase error in minutes of a VT and of a CT.
_LIMITS = {
    "ideal": (0.0, 0, 0),
    "0.1": (0.001, 5, 5),
    "0.2": (0.002, 10, 10),
    "0.5": (0.005, 20, 30),
    "1": (0.01, 40, 60),
}


def class_limits(accuracy_class: AccuracyClass) -> tuple[float, ...]:
    """What each of the eight channels may err by, as a fraction or in radians."""
    ratio, vt_minutes, ct_minutes = _LIMITS[accuracy_class]
    return (ratio,) * 4 + (vt_minutes * _MINUTE_RAD,) * 2 + (ct_minutes * _MINUTE_RAD,) * 2
