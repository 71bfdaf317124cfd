"""Scorers that take tau, or the whole distribution, from the model being scored."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.metrics import d2_pinball_score, mean_pinball_loss
from sklearn.utils.metadata_routing import MetadataRequest

from .._pickling import Saved
from .nesting import NotOursError, is_grid, unwrap
from .scored_rows import scored_rows

_METRICS: dict[str, tuple[Callable[..., float], int]] = {
    "pinball_scorer": (mean_pinball_loss, -1),
    "d2_pinball_scorer": (d2_pinball_score, 1),
}


# A saved search holds its scorer, so this class's fields are part of the saved format.
@dataclass(frozen=True, repr=False)
class _Scorer(Saved, saved_as="_PinballScorer", once_in="gb3quantile._tools.scorers"):
    """A scorer for ``scoring=`` that uses the tau of the model being scored.

    `pinball_scorer` is minus the mean pinball loss. `d2_pinball_scorer` is the share of that
    loss saved over the best constant prediction. For a model of several taus they are averaged.
    A count model's quantiles use each row's trials, so it saves some loss even with no columns.
    `crps_scorer` is minus the mean continuous ranked probability score of the whole distribution.
    They integrate over the effects of a group that the fit did not see.
    All take `sample_weight`, and ask for it under metadata routing.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, crps_scorer, d2_pinball_scorer, pinball_scorer
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> model = GB3QuantileRegressor(0.9).fit(X, y)
    >>> pinball_scorer(model, X, y) < 0 < d2_pinball_scorer(model, X, y)
    True
    >>> crps_scorer(model, X, y) < 0
    True
    """

    _name: str
    _weights_request: bool | str | None = True

    def __repr__(self) -> str:
        return self._name

    def __call__(self, estimator: Any, X: Any, y_true: Any, sample_weight: Any = None) -> float:
        """Score a fitted estimator on X and y. Greater is better."""
        try:
            scored = scored_rows(estimator, X, y_true, sample_weight)
        except NotOursError as error:
            raise ValueError(
                f"{self._name} cannot tell which tau is predicted. {error} Name the tau yourself: "
                "make_scorer(mean_pinball_loss, alpha=tau, greater_is_better=False)."
            ) from None
        if self._name == "crps_scorer":
            if is_grid(unwrap(estimator, grids=True)[0]):
                raise ValueError(
                    "A grid has no one distribution for crps_scorer. Use pinball_scorer."
                )
            return -float(np.average(scored.observed().crps(scored.y), weights=scored.weights))
        metric, sign = _METRICS[self._name]
        scores = [
            metric(scored.y, column, alpha=tau, sample_weight=scored.weights)
            for tau, column in zip(scored.taus, scored.quantiles().T, strict=True)
        ]
        return sign * float(np.mean(scores))

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Return a copy that asks for weights differently under metadata routing.

        Parameters
        ----------
        sample_weight : bool, str or None
            Whether to take the weights, or the name under which they are passed.

        Returns
        -------
        scorer
            A new scorer; the shared one is unchanged.
        """
        return replace(self, _weights_request=sample_weight)

    def get_metadata_routing(self) -> Any:
        """Return the request for weights.

        Returns
        -------
        MetadataRequest
            For scikit-learn's routers.
        """
        request = MetadataRequest(owner=self._name)
        request.score.add_request(param="sample_weight", alias=self._weights_request)
        return request

    def _accept_sample_weight(self) -> bool:
        # With routing off, scikit-learn calls this on every member of a dict of scorers.
        return True


pinball_scorer = _Scorer("pinball_scorer")
d2_pinball_scorer = _Scorer("d2_pinball_scorer")
crps_scorer = _Scorer("crps_scorer")
