"""What the estimators that wrap another one share."""

from typing import Any

from sklearn import get_config
from sklearn.base import MetaEstimatorMixin, RegressorMixin
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .._estimators.regressor import GB3QuantileRegressor
from .._estimators.saved import SavedEstimator
from .nesting import address


class Wrapper(MetaEstimatorMixin, RegressorMixin, SavedEstimator):
    """Routes fit metadata to `estimator`, and takes weights in its own `score`."""

    __metadata_request__score = {"sample_weight": True}

    estimator: Any
    _default_params: dict[str, Any] = {}

    def _inner(self) -> Any:
        """Return the wrapped estimator, or the default one."""
        if self.estimator is not None:
            return self.estimator
        default = GB3QuantileRegressor(**self._default_params)
        if get_config()["enable_metadata_routing"]:  # the user has no object on which to ask
            default.set_fit_request(sample_weight=True)
        return default

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self._inner())
        tags.input_tags.sparse = inner.input_tags.sparse
        tags.input_tags.allow_nan = inner.input_tags.allow_nan
        tags.regressor_tags.poor_score = True
        return tags

    def set_params(self, **params: Any) -> Any:
        """Set parameters. ``estimator__*`` ones apply to the default estimator if there is none.

        Parameters
        ----------
        **params : dict
            Parameter names and values.

        Returns
        -------
        self
            The estimator.
        """
        nested = any(name.startswith("estimator__") for name in params)
        if nested and self.estimator is None and "estimator" not in params:
            self.estimator = self._inner()
        return super().set_params(**params)

    def get_metadata_routing(self) -> Any:
        """Describe how metadata reaches the wrapped estimator.

        Returns
        -------
        MetadataRouter
            `fit` routes to the wrapped estimator's `fit`.
        """
        mapping = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(estimator=self._inner(), method_mapping=mapping)

    def _routed(self, fit_params: dict[str, Any]) -> dict[str, Any]:
        if get_config()["enable_metadata_routing"]:
            return dict(process_routing(self, "fit", **fit_params)["estimator"]["fit"])
        return address(self._inner(), fit_params)

    def _adopt_features(self, fitted: Any) -> None:
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
            if hasattr(fitted, name):
                setattr(self, name, getattr(fitted, name))
