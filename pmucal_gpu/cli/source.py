"""Former home of `with_source`, which is now in `options`."""

from pmucal_gpu.cli.options import with_source
from pmucal_gpu.options.source import Source as source_from_flags

__all__ = ["source_from_flags", "with_source"]
