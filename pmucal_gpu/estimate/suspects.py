"""What else between the two ends could give the same data as faulty instruments, weighed beside them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.estimate.fit import Fit, Model
from pmucal_gpu.estimate.likelihood import Sum, likelihood_of, readings_of
from pmucal_gpu.estimate.points import Points
from pmucal_gpu.estimate.posterior import Posterior, weigh
from pmucal_gpu.estimate.reactors import at_end
from pmucal_gpu.estimate.steady import Sizes, line_terms
from pmucal_gpu.estimate.terms import EndShunt, Gain, Term
from pmucal_gpu.model.channels import AXES, ENDS
from pmucal_gpu.model.line import BASE_MVA, Line, parameter_bases, parameters_pu, reactors_pu
from pmucal_gpu.options.settings import Settings

SHUNT_LOAD, TURNS_RATIO, FAR_REFERENCE = "shunt_load", "turns_ratio", "far_reference"
# A reactor that the reference B leaves out, and one that it already has taken off.
GROSS_SHUNT, NET_SHUNT = "gross_shunt", "net_shunt"
# A reactor that was declared wrongly.
OTHER_RATING, OTHER_END = "other_rating", "other_end"

_OVERHEAD_SURGE_OHM = 300.0
# Above this surge impedance a branch has next to no charging, as a transformer.
_LARGEST_SURGE_OHM = 1500.0
# Nothing is looked for where sound instruments fit to this χ² a channel, near the reference.
_UNREMARKABLE, _UNREMARKABLE_SIGMAS = 0.75, 2.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Suspect:
    kind: str
    # Before the data.
    chance: float
    terms: tuple[Term, ...]
    # Its size, under the name that the estimate gives it.
    reported: dict[str, Sum]
    end: str = ""
    # After the data.
    probability: float = 0.0
    size: float = 0.0


def weigh_suspects(fit: Fit, plain: Posterior, line: Line, sizes: Sizes, settings: Settings) -> list[Suspect]:
    """Each with its probability and size, likeliest first. What is left of 1 belongs to a plain line."""
    mean, sd = (each[fit.model.columns(AXES)] for each in fit.model.prior)
    is_near_reference = (np.abs([fit[axis] for axis in AXES] - mean) < _UNREMARKABLE_SIGMAS * sd).all()
    is_sound = not plain.faults[0].any() and plain.surprise < _UNREMARKABLE * len(plain.table.channels)
    if is_sound and is_near_reference:
        return []
    suspects = list(candidates(fit.model, line, sizes, settings))
    terms = {term.name: term for each in suspects for term in each.terms}
    added = [term for name, term in terms.items() if name not in fit.model]
    # One extended fit serves all, as a term that is held at zero is as good as absent.
    declared = (f"reactor_{end}" for end in ENDS)
    held = fit.extended(added).reduced_to({"magnitudes", "angles", *declared, *terms})
    held = held.believing(replace(term, mean=0.0, sd=0.0) for term in added)
    rivals = [Suspect(kind="", chance=1.0, terms=(), reported={}), *suspects]
    likelihoods = [likelihood_of(held.believing(each.terms), line, each.reported) for each in rivals]
    readings = [
        replace(reading, log_weight=reading.log_weight + np.log(rival.chance) + likelihood.log_scale)
        for rival, likelihood in zip(rivals, likelihoods, strict=True)
        for reading in readings_of(likelihood)
    ]
    posterior = weigh(readings, plain.table)
    owner = posterior.reading * len(rivals) // len(readings)
    weighed = []
    for at, (rival, likelihood) in enumerate(zip(rivals, likelihoods, strict=True)):
        bias, chance = posterior.mean[np.argmax(owner == at)], float(posterior.probability[owner == at].sum())
        sizes_found = (likelihood.derived[name] for name in rival.reported)
        size = sum(float((each.offset + each.slope @ bias)[0]) for each in sizes_found)
        weighed.append(replace(rival, probability=chance, size=size))
    return sorted(
        (each for each in weighed if each.kind and each.probability), key=lambda each: -each.probability
    )


def adopted(suspects: Sequence[Suspect]) -> Suspect | None:
    """The likeliest, if together they are likelier than a plain line."""
    return suspects[0] if sum(each.probability for each in suspects) > 0.5 else None


def candidates(model: Model, line: Line, sizes: Sizes, settings: Settings) -> Iterator[Suspect]:
    points, phase_count = model.points, model.points.phase_count
    flow = float(np.abs(points.phasors[2:]).max())
    yield _shunt_load(points, 0.003 * flow, 0.04)
    yield _shunt_load(points, 0.04 * flow, 0.01)
    yield _shunt_load(points, -0.005 * flow, 0.003)

    base_ohm = parameter_bases(line)[0]
    uncharged = sizes.b < sizes.x * (base_ohm / _LARGEST_SURGE_OHM) ** 2
    windings = np.outer([-0.5, 0.5, 0.5, -0.5], np.ones(phase_count, complex))[None]
    yield Suspect(
        kind=TURNS_RATIO,
        chance=0.3 if uncharged else 2e-4,
        terms=(Gain(name=TURNS_RATIO, patterns=windings, sd=0.04),),
        reported={"ratio_pct": Sum((TURNS_RATIO,), np.full((1, 1), 100.0))},
    )

    free_ends = [end for end in ENDS if end not in reactors_pu(line)]
    reference_b = parameters_pu(line)[2]
    for end in free_ends if reference_b else ():
        here = at_end(end, phase_count)
        yield _end_shunt(GROSS_SHUNT, end, -1j * here, 0.4 * reference_b, 0.35 * reference_b)
    # Equal shunts at both ends are the same as more B, so only their difference is left to find.
    charging = max(sizes.x * (base_ohm / _OVERHEAD_SURGE_OHM) ** 2, 1.5 * sizes.b)
    for end in free_ends:
        here = at_end(end, phase_count)
        yield _end_shunt(NET_SHUNT, end, -1j * (here - 0.5), 0.55 * charging, 0.25 * charging)

    for end in (end for end in ENDS if f"reactor_{end}" in model):
        yield from _misdeclared(model, end, reactors_pu(line)[end], free_ends)

    for axis in AXES:
        terms = tuple(line_terms(line, sizes, settings, phase_count, doubted=(axis,)))
        yield Suspect(kind=FAR_REFERENCE, chance=0.01 if settings.alpha else 1e-100, terms=terms, reported={})


def _shunt_load(points: Points, usual_pu: float, chance: float) -> Suspect:
    """Its place along the line, its power factor and how it follows the voltage are all unknown."""
    sending, receiving = (at_end(end, points.phase_count) for end in ENDS)
    along, apart = (sending + receiving) / 2, (sending - receiving) / 2
    voltage = np.abs(points.positive(points.phasors[:2])).mean(axis=0)
    following = 2 * (1 - voltage / voltage.mean())
    steady = EndShunt(
        name=SHUNT_LOAD,
        patterns=np.array([along, apart, 1j * along]),
        mean=np.array([usual_pu, 0, 0]),
        sd=abs(usual_pu) * np.array([0.8, 0.6, 0.3]),
        labels=("shunt_load_power",),
    )
    varying = EndShunt(
        name="shunt_load_voltage", patterns=along[None], shapes=following[None], sd=abs(usual_pu)
    )
    megawatts = Sum(steady.labels, np.full((1, 1), BASE_MVA * voltage.mean() ** 2))
    return Suspect(
        kind=SHUNT_LOAD, chance=chance, terms=(steady, varying), reported={"shunt_load_mw": megawatts}
    )


def _misdeclared(model: Model, end: str, rating: float, free_ends: list[str]) -> Iterator[Suspect]:
    """A declared reactor that has another rating, or stands at the other end."""
    phase_count, shapes = model.points.phase_count, model[f"reactor_{end}"].shapes
    here, name = at_end(end, phase_count), f"{OTHER_RATING}_{end}"
    more = EndShunt(name=name, patterns=-1j * here[None], shapes=shapes, sd=0.5 * abs(rating))
    mvar = Sum((f"reactor_{end}_rating", name), np.full((1, 2), BASE_MVA))
    yield Suspect(
        kind=OTHER_RATING, chance=0.02, terms=(more,), reported={f"reactor_{end}_mvar": mvar}, end=end
    )
    for other in free_ends:
        pattern = -1j * (at_end(other, phase_count) - here)
        moved = EndShunt(
            name=OTHER_END, patterns=pattern[None], shapes=shapes, mean=rating, sd=0.05 * abs(rating)
        )
        mvar = Sum((OTHER_END,), np.full((1, 1), BASE_MVA))
        yield Suspect(
            kind=OTHER_END, chance=0.02, terms=(moved,), reported={f"reactor_{other}_mvar": mvar}, end=other
        )


def _end_shunt(kind: str, end: str, pattern: Complexes, usual_pu: float, sd: float) -> Suspect:
    name = f"{kind}_{end}"
    terms = (
        EndShunt(name=name, patterns=pattern[None], mean=usual_pu, sd=sd),
        EndShunt(name=f"{name}_loss", patterns=at_end(end, pattern.shape[1])[None], sd=0.004 * usual_pu),
    )
    mvar = Sum((name,), np.full((1, 1), BASE_MVA))
    return Suspect(kind=kind, chance=0.015, terms=terms, reported={f"reactor_{end}_mvar": mvar}, end=end)
