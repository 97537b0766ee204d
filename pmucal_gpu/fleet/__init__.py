"""Many lines in one resumable run, night after night."""

from pmucal_gpu.fleet.reading import read_fleet
from pmucal_gpu.fleet.run import FleetResult, calibrate_fleet

__all__ = ["FleetResult", "calibrate_fleet", "read_fleet"]
