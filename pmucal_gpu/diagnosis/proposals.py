"""Which of the database's values an estimate gives reason to change."""

from pmucal_gpu.common.text import LINE_UNITS
from pmucal_gpu.model.line import Line
from pmucal_gpu.result import Estimate, Status

_SMALLEST_CHANGE = 0.01
# Twice what an untransposed line's X seems to be off by in the positive sequence, which cannot show that.
_UNTRANSPOSED_X = 0.008


def proposed_values(status: Status, estimate: Estimate | None, reference: Line) -> dict[str, float]:
    """New values by field name, where the reference is outside the interval and off by enough to matter."""
    if not estimate or status not in ("healthy", "biased", "ambiguous"):
        return {}
    return {
        name: found.value
        for name, found in estimate.line.items()
        if name in LINE_UNITS and name not in estimate.unconfirmed and differs(estimate, reference, name)
    }


def differs(estimate: Estimate, reference: Line, name: str) -> bool:
    found, old = estimate.line[name], getattr(reference, name)
    # One true reference in twenty lies outside its interval, but hardly any by half as much again.
    allowance = (found.high - found.low) / 4
    allowance += _UNTRANSPOSED_X * old if name == "x_ohm" and not estimate.phases else 0.0
    is_outside = max(found.low - old, old - found.high) > allowance
    return is_outside and abs(found.value - old) > _SMALLEST_CHANGE * old and found.low > 0
