"""The ways to store a covariance, and two pieces that wrap them: `boundary` and `audit`."""

from kfjax.filters.forms import covariance, sqrt, ud
from kfjax.filters.forms.protocol import Form, Steps

__all__ = ["FORMS", "Form", "Steps"]

FORMS: dict[str, Steps] = {"covariance": covariance, "sqrt": sqrt, "ud": ud}
