"""IEC 61869 accuracy classes at rated value."""

import math

from pmucal_gpu.model.channels import CHANNEL_BY_NAME, Channel
from pmucal_gpu.options.settings import AccuracyClass, CtClass

_MINUTE_RAD = math.radians(1 / 60)
# Ratio error as a fraction, then the phase error in minutes of a VT and of a CT.
_LIMITS = {
    "ideal": (0.0, 0, 0),
    "0.1": (0.001, 5, 5),
    "0.2": (0.002, 10, 10),
    "0.5": (0.005, 20, 30),
    "1": (0.01, 40, 60),
}


def class_limits(accuracy_class: AccuracyClass, ct_class: CtClass | None = None) -> dict[str, float]:
    """What each channel may err by, as a fraction or in radians, for the positive sequence and each phase."""

    def limit(channel: Channel) -> float:
        ratio, vt_minutes, ct_minutes = _LIMITS[
            accuracy_class if channel.is_voltage else ct_class or accuracy_class
        ]
        return _MINUTE_RAD * (vt_minutes if channel.is_voltage else ct_minutes) if channel.is_angle else ratio

    return {name: limit(channel) for name, channel in CHANNEL_BY_NAME.items()}
