"""Charts of the scan: the paper's figures 9 to 12, for the user's own line."""

from dataclasses import dataclass

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.model.channels import AXES, SCAN_CHANNELS
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.report.svg import Axis, Chart, axis_over
from pmucal_gpu.result import Projection, Scan, ScanPicture

MOST_REGIONS = 9
_FEWEST_INLIERS = 3
_EPS_SHADES = 48
_MAP_SIZE = (330, 260)


def _ramp(shades: int, *stops: str) -> bytes:
    colours = np.array([list(bytes.fromhex(stop)) for stop in stops])
    places, wanted = np.linspace(0, 1, len(stops)), np.linspace(0, 1, shades)
    return np.stack([np.interp(wanted, places, part) for part in colours.T], 1).astype(np.uint8).tobytes()


# Darker is better in both.
_INLIER_PALETTE = _ramp(len(SCAN_CHANNELS) + 1, "f6f9fc", "c5dbee", "5b9bd0", "0b2f66")
_EPS_PALETTE = _ramp(_EPS_SHADES, "3b1259", "a8327d", "f08a5d", "fbe3a8")
_BLANK = bytes.fromhex("f6f9fc")
INLIER_COLOURS = _INLIER_PALETTE.hex(" ", 3).split()
EPS_COLOURS = _EPS_PALETTE.hex(" ", 3).split()[::2]


@dataclass(frozen=True)
class ScanMaps:
    inliers: list[Chart]
    eps: list[Chart]
    # The values at the two ends of the eps scale.
    eps_range: tuple[float, float]
    # Cells with fewer are blank on the maps of eps.
    fewest_inliers: int


def scan_maps(scan: Scan, picture: ScanPicture) -> ScanMaps | None:
    """None where the cube is a single node."""
    planes = {
        pair: plane
        for pair, plane in sorted(picture.projections.items(), key=_plane_order)
        if plane.eps.size > 1
    }
    if not planes:
        return None
    # A gap among fewer inliers is small by chance, and would draw the eye from the zero regions.
    fewest = max(1, min(_FEWEST_INLIERS, scan.inliers))
    logs = {
        pair: np.log10(np.where(plane.inliers >= fewest, plane.eps, np.inf).clip(1e-12))
        for pair, plane in planes.items()
    }
    scale = axis_over(np.concatenate([each.ravel() for each in logs.values()]), padding=0)
    maps = ScanMaps([], [], (10**scale.low, 10**scale.high), fewest)
    for pair, plane in planes.items():
        share = (logs[pair] - scale.low) / (scale.high - scale.low)
        shades = np.where(np.isfinite(share), share.clip(0, 1) * (_EPS_SHADES - 1), _EPS_SHADES)
        maps.inliers.append(_map("Cluster size", scan, pair, plane, plane.inliers, _INLIER_PALETTE))
        maps.eps.append(_map("eps", scan, pair, plane, shades, _EPS_PALETTE + _BLANK))
    return maps


def bias_curves(scan: Scan, picture: ScanPicture, settings: Settings) -> list[Chart]:
    """Each bias as one of R, X and B moves through the best node, close enough to tell the curves apart."""
    best = np.array([scan.line_error_pct[axis] for axis in AXES]) / 100
    at_best = picture.slope @ best + picture.offset
    reach = 1.4 * max(float(np.abs(at_best).max()), 5 * settings.tolerance)
    charts = []
    for axis, centre, slopes in zip(AXES, best, picture.slope.T, strict=True):
        half_width = min(settings.alpha or 0.2, 2.5 * reach / max(float(np.abs(slopes).max()), 1e-12))
        steps = np.array([-half_width, half_width])
        ends = 100 * (centre + steps)
        x = axis_over(ends, f"Error in {axis.upper()}, %", padding=0)
        y = axis_over([-1e3 * reach, 1e3 * reach], "Bias × 1000, pu or rad", padding=0)
        chart = Chart(f"Biases against the error in {axis.upper()}", x, y)
        chart.box((x.low, x.high), (-1e3 * settings.tolerance, 1e3 * settings.tolerance), "allowed")
        for channel, value, slope in zip(SCAN_CHANNELS, at_best, slopes, strict=True):
            chart.line(ends, 1e3 * (value + slope * steps), f"curve {channel}")
        chart.upright(100 * centre, "best")
        charts.append(chart)
    return charts


def _plane_order(item: tuple[str, Projection]) -> list[int]:
    return [AXES.index(axis) for axis in item[0]]


def _map(title: str, scan: Scan, pair: str, plane: Projection, shades: np.ndarray, palette: bytes) -> Chart:
    first, second = pair[0], pair[1]
    chart = Chart(
        f"{title} over {first.upper()} and {second.upper()}",
        _cell_axis(plane.first_pct, first),
        _cell_axis(plane.second_pct, second),
        size=_MAP_SIZE,
    )
    chart.image(shades.astype(np.uint8), palette)
    # The best is drawn last, to lie on top.
    for rank, region in reversed(list(enumerate(scan.regions[:MOST_REGIONS], 1))):
        chart.pin(region.line_error_pct[first], region.line_error_pct[second], f"A{rank}")
    return chart


def _cell_axis(centres_pct: Floats, axis: str) -> Axis:
    return axis_over(centres_pct, f"Error in {axis.upper()}, %", padding=0.5 / max(len(centres_pct) - 1, 1))
