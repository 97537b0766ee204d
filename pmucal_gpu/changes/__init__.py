"""Steps and drifts in a series of estimates: the windows of one recording, or a line's nights."""

from pmucal_gpu.changes.nights import follow_nights
from pmucal_gpu.changes.records import night_record
from pmucal_gpu.changes.trace import History, trace

__all__ = ["History", "follow_nights", "night_record", "trace"]
