"""Checks of a recording against its own fit: is this one plain line, steady throughout?"""

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.estimate import exact
from pmucal_gpu.estimate.fit import Fit
from pmucal_gpu.estimate.noise import block_means, phasor_variances
from pmucal_gpu.estimate.survey import Survey
from pmucal_gpu.result import Residuals

# For the current balance and the voltage drop, as shares of the usual current and voltage.
_LARGEST_MISFIT = np.array([0.08, 0.04])
_LARGEST_WANDER = np.array([0.004, 0.002])
_WHAT = ("The currents at the two ends", "The voltages at the two ends")
_LARGEST_GAIN = 0.0075
_PLOTTED_FRAMES = 300
_FEWEST_TO_JUDGE = 12


def frame_noise(survey: Survey, fit: Fit) -> dict[str, float]:
    matrix = _matrix(fit)
    sd = np.sqrt(phasor_variances(matrix @ survey.sample, matrix) / 2)
    return {"voltage": float(sd[0]), "current": float(sd[2])}


def residuals_to_plot(survey: Survey, fit: Fit) -> Residuals:
    step = -(-survey.sample.shape[1] // _PLOTTED_FRAMES)
    sample = survey.sample[:, ::step]
    before = exact.residual_matrix(exact.unbiased(fit.problem.line), "ratio") @ sample
    return Residuals(time_s=survey.sample_time_s[::step], before=before, after=_matrix(fit) @ sample)


def quality_findings(survey: Survey, fit: Fit) -> list[Finding]:
    checks = (_misfit(survey, fit), _negative_losses(survey), _screened(survey), _too_few(survey))
    return [finding for finding in checks if finding]


def _matrix(fit: Fit) -> Complexes:
    return exact.residual_matrix(fit.unknowns, fit.problem.model)


def _spread(residuals: Complexes) -> Floats:
    return np.std(residuals, axis=1)


def _misfit(survey: Survey, fit: Fit) -> Finding | None:
    matrix = _matrix(fit)
    size = np.sqrt(np.mean(np.abs(survey.sample[:4]) ** 2, axis=1))
    # On a lightly loaded line the currents' noise is large beside the current itself.
    usual = np.array([max(size[2:].max(), 0.5), size[:2].max()])
    misfit = _spread(matrix @ survey.sample) / usual
    wander = _spread(block_means(matrix @ survey.points)) / usual
    for what, total, slow, most, most_slow in zip(
        _WHAT, misfit, wander, _LARGEST_MISFIT, _LARGEST_WANDER, strict=True
    ):
        if total > most:
            cause = "Check that these are the two ends of one line, with no tap or transformer between them."
            message = f"{what} differ by {total:.0%} from what any line and biases would give. {cause}"
            return Finding("not_one_line", message, "mismatch")
        if slow > max(most_slow, 0.8 * total) and survey.used >= 200:
            cause = (
                "A bias changed during the recording (--window shows when), or a load is tapped off the line."
            )
            return Finding("unsteady", f"{what} wander by {slow:.2%} against each other. {cause}", "mismatch")
    return None


def _negative_losses(survey: Survey) -> Finding | None:
    power = survey.sample[:2] * survey.sample[2:4].conj()
    losses = power.real.sum(axis=0) / (np.abs(power).max(axis=0) + 1e-100)
    gain = -float(np.median(losses))
    if gain < _LARGEST_GAIN or np.mean(losses < 0) < 0.95:
        return None
    message = (
        f"As measured, {gain:.1%} more power leaves the line than enters it. "
        "No line does that, so these readings need correcting whatever the instruments' class."
    )
    return Finding("negative_losses", message)


def _screened(survey: Survey) -> Finding | None:
    """Long spells that fit another line are not bad data, and the verdict on the rest would hide them."""
    disturbed = survey.dropped.get("disturbance", 0)
    share = disturbed / (survey.used + disturbed)
    if share < 0.03:
        return None
    message = (
        f"{share:.0%} of the frames, in unbroken spells, do not fit the line that the others show, and were "
        "left out. A bias or the line may have changed during the recording; --window shows when."
    )
    return Finding("unsteady", message, "mismatch" if share > 0.12 else "warning")


def _too_few(survey: Survey) -> Finding | None:
    if survey.used < _FEWEST_TO_JUDGE:
        message = f"{survey.used} frames are too few to tell noise from bias. Record at least a few hundred."
        return Finding("few_frames", message)
    return None
