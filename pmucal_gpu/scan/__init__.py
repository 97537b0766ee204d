"""The paper's scan of the cube of R, X and B."""

from pmucal_gpu.scan.run import ScanOutcome, check_scan_settings, paper_scan, run_scan

__all__ = ["ScanOutcome", "check_scan_settings", "paper_scan", "run_scan"]
