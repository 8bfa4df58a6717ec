"""A row of the table, and the interleaving that makes rows comparable."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import median


@dataclass
class Row:
    measure: str
    subject: str
    samples: list[float]
    unit: str = ""
    # What the ratio is to. A target is on the ratio if there is one, and else on the median.
    base: list[float] | None = None
    at_most: float | None = None
    at_least: float | None = None
    # Whether `at_most` applies to the largest sample, and not to the median.
    is_for_every_run: bool = False

    def judged(self) -> float:
        sample = max(self.samples) if self.is_for_every_run else median(self.samples)
        return sample / (median(self.base) if self.base else 1)

    def is_missed(self) -> bool:
        too_high = self.at_most is not None and self.judged() > self.at_most
        return too_high or (self.at_least is not None and self.judged() < self.at_least)

    def __str__(self) -> str:
        middle = median(self.samples)
        spread = ratio = target = ""
        if len(self.samples) > 1 and middle:
            spread = f"{number(min(self.samples))} to {number(max(self.samples))}"
        if self.base:
            ratio = f"{self.judged():.2f}"
        if self.at_most is not None or self.at_least is not None:
            bound = f"≤ {self.at_most:g}" if self.at_least is None else f"≥ {self.at_least:g}"
            bound += " in every run" if self.is_for_every_run else ""
            target = f"{bound}: {'**missed**' if self.is_missed() else 'met'}"
        value = f"{number(middle)} {self.unit}".strip()
        return f"| {' | '.join([self.measure, self.subject, value, spread, ratio, target])} |"


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def interleave(
    repeats: int, trials: Mapping[str, Callable[[], Mapping[str, float]]]
) -> dict[tuple[str, str], list[float]]:
    """Runs every trial once, then all again, so that a drifting machine favours none.

    Returns the samples by figure and trial.
    """
    samples = defaultdict(list)
    for _ in range(repeats):
        for name, trial in trials.items():
            for figure, value in trial().items():
                samples[figure, name].append(value)
    return samples
