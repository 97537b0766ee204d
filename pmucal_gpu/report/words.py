"""How reports name things."""

import math

from pmucal_gpu.result import Status

# In the order in which they need attention.
STATUS_LABELS: dict[Status, str] = {
    "biased": "Biased",
    "ambiguous": "Ambiguous",
    "model_mismatch": "Model mismatch",
    "failed": "Failed",
    "insufficient_data": "Insufficient data",
    "healthy": "Healthy",
}
INSTRUMENTS = {
    "vs": "sending VT",
    "vr": "receiving VT",
    "is": "sending CT",
    "ir": "receiving CT",
    "clock_s": "sending clock",
    "clock_r": "receiving clock",
}
DISAGREEMENTS = {
    "v_mag": "Vs − Vr magnitude",
    "i_mag": "Is − Ir magnitude",
    "v_ang": "Vs − Vr angle",
    "i_ang": "Is − Ir angle",
}


def number(value: float, spec: str = ".4g") -> str:
    return format(value, spec).replace("-", "−") if math.isfinite(value) else "–"


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"
