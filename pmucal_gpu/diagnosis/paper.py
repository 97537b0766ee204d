"""The verdict of `--method paper`, which has only the scan's best node to go on."""

from collections.abc import Sequence

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.text import listed, signed_offset
from pmucal_gpu.model.channels import channel_label
from pmucal_gpu.result import Scan, Status

_CAUTION = (
    "This is the paper's rule, which gives no intervals and can prefer a wrong node. "
    "Confirm with --method refined before acting on it."
)
# Findings that leave the best node without meaning, the gravest first.
_VOIDING: dict[str, tuple[Status, str]] = {
    "low_excitation": (
        "insufficient_data",
        "The load varies too little for the scan to tell the biases apart.",
    ),
    "few_inliers": ("insufficient_data", "No node has enough biases near zero to count as evidence."),
    "cube_face": ("model_mismatch", "The best node lies on the cube's face, so the answer may lie outside."),
}


def judge_scan(scan: Scan, findings: Sequence[Finding]) -> tuple[Status, str, tuple[str, ...]]:
    """The status, the verdict and the advice."""
    for finding in findings:
        if finding.level == "mismatch":
            return "model_mismatch", finding.headline, (_CAUTION,)
    codes = {finding.code for finding in findings}
    for code, (status, verdict) in _VOIDING.items():
        if code in codes:
            return status, verdict, (_CAUTION,)
    outliers = scan.regions[0].outliers
    if not outliers:
        return "healthy", "All seven biases lie within the tolerance at the best node.", (_CAUTION,)
    needs = listed([f"{channel_label(name)} by {signed_offset(name, scan.bias[name])}" for name in outliers])
    if "rival_regions" in codes:
        return "ambiguous", f"The best node corrects {needs}, but other regions fit as well.", (_CAUTION,)
    return "biased", f"The best node corrects {needs}.", (_CAUTION,)
