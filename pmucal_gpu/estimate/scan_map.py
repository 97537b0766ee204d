"""The scan's view of the refined fit, so that its picture shows what the estimate sees."""

import numpy as np

from pmucal_gpu.estimate.likelihood import phase_means, positive_sequence_of
from pmucal_gpu.estimate.refine import Analysis
from pmucal_gpu.model.channels import AXES, CHANNEL_BY_NAME, CHANNELS, SCAN_CHANNELS
from pmucal_gpu.model.line import parameters_pu
from pmucal_gpu.result import Estimate
from pmucal_gpu.scan.bias_map import BiasMap

_BIAS_SD = 0.05


def weighted_map(analysis: Analysis, estimate: Estimate) -> BiasMap:
    """The paper's equation 21 on the positive sequence, with the fit's weights and bias model."""
    evidence, line, likelihood = (
        positive_sequence_of(analysis.evidence),
        analysis.context.line,
        analysis.likelihood,
    )
    relative = dict(zip(CHANNELS, phase_means(likelihood.channels) @ likelihood.relative, strict=True))
    column = dict(zip(evidence.names, evidence.slope.T, strict=True))
    anchor = dict(zip(evidence.names, evidence.anchor, strict=True))
    channels = [CHANNEL_BY_NAME[name] for name in SCAN_CHANNELS]
    reference = dict(zip(AXES, parameters_pu(line), strict=True))
    at_reference = evidence.residual + sum(column[axis] * (reference[axis] - anchor[axis]) for axis in AXES)
    at_reference -= sum(column[c.name] * (anchor[c.name] - c.is_angle * anchor["ir_ang"]) for c in channels)
    by_bias = np.column_stack([column[name] * relative[name] for name in SCAN_CHANNELS])
    by_error = np.column_stack([column[axis] * reference[axis] for axis in AXES])
    # One factor on all four phasors cannot be seen. Fix it so that the likely healthy magnitudes centre on 0.
    healthy = np.array([0 if c.is_angle else (1.001 - estimate.bias[c.name].p_fault) ** 2 for c in channels])
    h = np.vstack([by_bias, np.eye(len(channels)) / _BIAS_SD, 1e3 * healthy / healthy.sum()])
    inverse = np.linalg.pinv(h)[:, : len(by_bias)]
    return BiasMap(-inverse @ by_error, -inverse @ at_reference, float(np.linalg.cond(h)))
