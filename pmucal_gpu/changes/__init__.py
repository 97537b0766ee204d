"""A recording calibrated window by window, and the changes that show between the windows."""

from pmucal_gpu.changes.trace import History, trace

__all__ = ["History", "trace"]
