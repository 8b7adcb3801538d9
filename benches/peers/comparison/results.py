"""What a row finds."""

from dataclasses import dataclass, field, replace
from statistics import median

TINEDB, BASELINE = "tinedb", "baseline"


@dataclass(frozen=True)
class Sample:
    """One run's figure, with what it cost where that is known."""

    value: float
    server_cores: float | None = None
    generator_us_per_request: float | None = None

    def __str__(self) -> str:
        if self.server_cores is None or self.generator_us_per_request is None:
            return figure(self.value)
        cores, cost = figure(self.server_cores), figure(self.generator_us_per_request)
        return f"{figure(self.value)} (server: {cores} cores, generator: {cost} µs a request)"


@dataclass(frozen=True)
class Side:
    """The figures of one server in one form, a sample from each round."""

    server: str
    form: str
    samples: list[Sample]

    @property
    def label(self) -> str:
        return f"{self.server}, {self.form}" if self.form else self.server

    @property
    def values(self) -> list[float]:
        return [sample.value for sample in self.samples]

    @property
    def median(self) -> float:
        return median(self.values)


@dataclass(frozen=True)
class Scale:
    """What a figure counts, and how two of them are compared."""

    unit: str
    # What follows a ratio, as in "2× as fast".
    comparison: str
    # Whether the ratio is the other side over tinedb.
    is_inverse: bool = False
    is_higher_ratio_better: bool = True


RATE = Scale("a second", "as fast")
TIME = Scale("ms", "as fast", is_inverse=True)
WAIT = Scale("ms", "shorter", is_inverse=True)
BYTES = Scale("bytes a key", "the memory", is_higher_ratio_better=False)
MEBIBYTES = Scale("MiB", "the memory", is_higher_ratio_better=False)


@dataclass(frozen=True)
class Ratio:
    """One form of tinedb against another side."""

    form: str
    of_medians: float
    by_round: list[float]
    is_loss: bool


@dataclass(frozen=True)
class Result:
    """One piece of work on several sides, of which the first is a form of tinedb."""

    work: str
    scale: Scale
    sides: list[Side]
    # For a figure that is followed over time: seconds and value.
    series: list[tuple[float, float]] = field(default_factory=list)

    def against(self, other: Side) -> list[Ratio]:
        """A peer meets every form of tinedb, and the baseline the same form as its own. The first
        form meets the later ones."""
        ours = [side for side in self.sides if side.server == TINEDB]
        if other.server == TINEDB:
            ours = ours[1:] if other is ours[0] else []
        elif other.server == BASELINE:
            ours = [side for side in ours if side.form == other.form]
        return [self._ratio(side, other) for side in ours]

    def without_baseline(self) -> "Result":
        return replace(self, sides=[side for side in self.sides if side.server != BASELINE])

    def _ratio(self, ours: Side, other: Side) -> Ratio:
        def divide(our_value: float, other_value: float) -> float:
            return other_value / our_value if self.scale.is_inverse else our_value / other_value

        ratio = divide(ours.median, other.median)
        is_worse = ratio < 1 if self.scale.is_higher_ratio_better else ratio > 1
        by_round = list(map(divide, ours.values, other.values))
        is_only_form = sum(side.server == TINEDB for side in self.sides) == 1
        form = "" if is_only_form else ours.form
        return Ratio(form, ratio, by_round, is_worse and other.server != TINEDB)


def figure(value: float) -> str:
    """Three significant digits, and no exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"
