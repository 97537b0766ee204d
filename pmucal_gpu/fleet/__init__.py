"""Many lines in one resumable run."""

from pmucal_gpu.fleet.run import FleetResult, calibrate_fleet

__all__ = ["FleetResult", "calibrate_fleet"]
