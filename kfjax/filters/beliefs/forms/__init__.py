"""The ways to store a covariance. `boundary` gives the factored ones their derivatives."""

from kfjax.filters.beliefs.forms import covariance, sqrt, ud
from kfjax.filters.beliefs.forms.protocol import Form, Steps

__all__ = ["FORMS", "Form", "Steps"]

FORMS: dict[str, Steps] = {"covariance": covariance, "sqrt": sqrt, "ud": ud}
