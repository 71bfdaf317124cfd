"""What a model remembers of the order of its rows in time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._fitting.dependence.cells import Cells
from .._records import record
from .._tables.dates import elapsed
from .._tables.schema import Data
from .._typing import Array


@record("Serial", "position name series n_series in_sandwich autocorrelation block_length")
@dataclass(frozen=True)
class Serial:
    """The column of X that held the time, and the serial correlation that the fit found."""

    position: int
    name: str
    series: tuple[int, ...] | None  # the columns that name them; None for the clusters
    n_series: int
    in_sandwich: bool  # whether the covariance allows for it, other than by clustering the series
    autocorrelation: float  # of the quantile residuals at neighbouring times
    block_length: float  # the number of times in blocks that are nearly independent


def cells_in(
    data: Data, serial: Serial | None, series: Iterable[int], clusters: Array | None
) -> Cells:
    """Return some rows by series and time, as a fit had them.

    Without a time they are in their own order, within the clusters or the columns of `series`.
    """
    if serial and serial.series is None and clusters is None:
        raise ValueError("The fit's clusters were its series. Pass the same clusters=.")
    if columns := [
        data.columns[j].distinct[1] for j in ((serial.series or ()) if serial else series)
    ]:
        clusters = np.unique(columns, axis=1, return_inverse=True)[1].ravel()
    if serial:
        return Cells.of(
            elapsed(data.columns[serial.position]), None if serial.series == () else clusters
        )
    cells = Cells.of(np.arange(data.n_rows), clusters)
    return replace(cells, times=np.arange(len(cells)), spacing=1.0)
