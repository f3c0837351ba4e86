"""Ready-made components of a time series, to `combine` into a model.

Components take variances, each a scalar or a batch (...). The sign conventions and the states are
those of statsmodels.
"""

from kfjax.series.autoregression import ar_from_params, arima, arma, params_from_ar
from kfjax.series.combining import combine, contributions
from kfjax.series.component import Component
from kfjax.series.continuous import matern
from kfjax.series.structural import regression, seasonal, trend

__all__ = [
    "Component",
    "ar_from_params",
    "arima",
    "arma",
    "combine",
    "contributions",
    "matern",
    "params_from_ar",
    "regression",
    "seasonal",
    "trend",
]
