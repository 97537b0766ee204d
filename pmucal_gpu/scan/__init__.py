"""The paper's scan of the cube of R, X and B. `run` takes these steps in turn:

paper, bias_map     frames to the 28 numbers of equation 21
cube, rule          the grid of nodes, and a node's score
plan                the grid, backend and search that the settings and the cost call for
search, boxes       the best node, from the kernels in backends/
regions, dbscan     the zero regions around it
picture, doubts     the maps for a report, and the findings

bench/ holds what `pmucal bench` and `pmucal doctor` run. No calibration imports it.
"""

from pmucal_gpu.scan.plan import check_scan_settings
from pmucal_gpu.scan.run import ScanOutcome, paper_scan, run_scan

__all__ = ["ScanOutcome", "check_scan_settings", "paper_scan", "run_scan"]
