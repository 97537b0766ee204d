"""How reports name things."""

import math

from pmucal_gpu.model.channels import channel_label
from pmucal_gpu.result import Change, Result, Status
from pmucal_gpu.text import listed, moment, signed_bias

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


def change_sentence(change: Change, result: Result) -> str:
    span = result.windows[change.window].span
    moved = "stepped by" if change.kind == "step" else "began a drift of"
    culprits = listed([channel_label(channel) for channel in change.channels], "or")
    return (
        f"{DISAGREEMENTS.get(change.quantity, change.quantity)} {moved} "
        f"{signed_bias(change.quantity, change.size, 2)} in window {change.window + 1}, "
        f"from {moment(span.start_s, span.dated)}" + (f": {culprits}." if culprits else ".")
    )


def number(value: float, spec: str = ".4g") -> str:
    return format(value, spec).replace("-", "−") if math.isfinite(value) else "–"


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"
