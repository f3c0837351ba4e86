"""The ways to store a covariance. To add one, subclass `Form` and give it a name in `FORMS`."""

from kfjax.filters.kalman.forms.adaptive import Adaptive
from kfjax.filters.kalman.forms.factored import UD, SquareRoot
from kfjax.filters.kalman.forms.form import Form
from kfjax.filters.kalman.forms.full import Full

__all__ = ["FORMS", "UD", "Adaptive", "Form", "Full", "SquareRoot"]

FORMS: dict[str, type[Form]] = {form.name: form for form in (Adaptive, Full, SquareRoot, UD)}
