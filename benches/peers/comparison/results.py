"""What a row finds."""

from dataclasses import dataclass, field
from statistics import median


@dataclass(frozen=True)
class Sample:
    """One run's figure, with what it cost where that is known."""

    value: float
    server_cores: float | None = None
    generator_us_per_request: float | None = None

    def __str__(self) -> str:
        return figure(self.value)


@dataclass(frozen=True)
class Side:
    """One server's figures, a sample from each round."""

    label: str
    samples: list[Sample]

    @property
    def values(self) -> list[float]:
        return [sample.value for sample in self.samples]

    @property
    def median(self) -> float:
        return median(self.values)


@dataclass(frozen=True)
class Result:
    """Two sides, and the bound on their ratio."""

    work: str
    unit: str
    subject: Side
    baseline: Side
    at_least: float | None = None
    at_most: float | None = None
    # Whether the ratio is baseline over subject, as in "100 times lower".
    is_inverse: bool = False
    # For a figure that is followed over time: seconds and value.
    series: list[tuple[float, float]] = field(default_factory=list)

    @property
    def ratio(self) -> float:
        return self._divide(self.subject.median, self.baseline.median)

    @property
    def ratios(self) -> list[float]:
        return list(map(self._divide, self.subject.values, self.baseline.values))

    @property
    def is_met(self) -> bool:
        is_enough = self.at_least is None or self.ratio >= self.at_least
        return is_enough and (self.at_most is None or self.ratio <= self.at_most)

    @property
    def target(self) -> str:
        return f"≤ {self.at_most:g}×" if self.at_least is None else f"≥ {self.at_least:g}×"

    def _divide(self, subject: float, baseline: float) -> float:
        return baseline / subject if self.is_inverse else subject / baseline


def figure(value: float) -> str:
    """Three significant digits, and no exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"
