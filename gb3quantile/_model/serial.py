"""What a model remembers of the order of its rows in time."""

from dataclasses import dataclass

from .._records import record


@record("Serial", "position name n_series by_clusters in_sandwich autocorrelation block_length")
@dataclass(frozen=True)
class Serial:
    """The column of X that held the time, and the serial correlation that the fit found."""

    position: int
    name: str
    n_series: int
    by_clusters: bool  # whether the series were the clusters, which X need not name
    in_sandwich: bool  # whether the covariance allows for it, other than by clustering the series
    autocorrelation: float  # of the quantile residuals at neighbouring times
    block_length: float  # the number of times in blocks that are nearly independent
