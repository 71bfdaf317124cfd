"""What a model remembers of the order of its rows in time."""

from dataclasses import dataclass

from .._records import record


@record("Serial", "position name n_series autocorrelation design_effect")
@dataclass(frozen=True)
class Serial:
    """The column of X that held the time, and the serial correlation that the fit found."""

    position: int
    name: str
    n_series: int
    autocorrelation: float = 0.0  # of the quantile residuals at neighbouring times
    design_effect: float = 1.0  # the number of neighbouring times that are worth one
