"""Which of the database's values an estimate gives reason to change."""

from pmucal_gpu.model.line import Line
from pmucal_gpu.result import Estimate, Status

_SMALLEST_CHANGE = 0.01


def proposed_values(status: Status, estimate: Estimate | None, reference: Line) -> dict[str, float]:
    """New values by field name, where the reference is outside the interval and off by enough to matter."""
    if not estimate or status not in ("healthy", "biased", "ambiguous"):
        return {}
    return {
        name: found.value
        for name, found in estimate.line.items()
        if not found.low <= (old := getattr(reference, name)) <= found.high
        and abs(found.value - old) > _SMALLEST_CHANGE * old
        and found.low > 0
    }
