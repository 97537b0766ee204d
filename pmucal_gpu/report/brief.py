"""Former home of `overview_of`, until the line's page takes it from `overview`."""

from pmucal_gpu.report.overview import overview_of as brief_of

__all__ = ["brief_of"]
