"""Side-by-side timing, and targets stated as ratios."""

import statistics
import time
from collections.abc import Callable, Mapping


def median_seconds(jobs: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Warm each job up, then run them in turn, so that a change in machine load falls on all alike."""
    for job in jobs.values():
        job()
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            began = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(times) for name, times in seconds.items()}


def check(name: str, value: float, *, at_least: float | None = None, at_most: float | None = None) -> bool:
    """Print a figure beside its target, and say whether it meets it."""
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    bounds = {"at least": at_least, "at most": at_most}
    target = " and ".join(f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None)
    print(f"{'met   ' if met else 'MISSED'} {name}: {value:.4g} ({target})", flush=True)
    return met
