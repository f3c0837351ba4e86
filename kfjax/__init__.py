"""A toolbox for building Kalman and particle filters in JAX, with ready filters on top."""

from kfjax import _pickles, deploy, plot, quaternion, series, spaces
from kfjax._calls.checking import checked
from kfjax._calls.compiling import compiled
from kfjax._calls.types import Diagonal, Gaussian
from kfjax.association import assign, association_probabilities
from kfjax.covariance import (
    block_covariance,
    cov_from_params,
    diagonal_covariance,
    initial_estimate,
    kinematic,
    params_from_cov,
    process_noise,
)
from kfjax.diagnostics import chi2_interval, interval, nees, nis
from kfjax.discretization import Discretized, Linearized, coordinated_turn, discretize, linearize
from kfjax.draws import draw_gaussian, random_covariance
from kfjax.ellipses import EllipseAxes, ellipse, ellipse_axes, ellipsoid
from kfjax.em import fit_em
from kfjax.exponential import expm
from kfjax.factors import (
    UDU,
    cov_sqrt,
    is_positive_definite,
    is_positive_semidefinite,
    repair_covariance,
    udu,
)
from kfjax.filters.equilibrium import stationary, steady_state
from kfjax.filters.forecasting import Forecast, forecast
from kfjax.filters.kalman.diffuse.start import diffuse
from kfjax.filters.kalman.outliers import Gate, StudentT
from kfjax.filters.methods.ensemble import Ensemble
from kfjax.filters.methods.extended import Extended
from kfjax.filters.methods.imm import IMM
from kfjax.filters.methods.kalman import Kalman
from kfjax.filters.methods.particle import Particle
from kfjax.filters.methods.state import Innovation
from kfjax.filters.methods.unscented import Unscented
from kfjax.filters.models import LinearModel, NonlinearModel, SwitchingModel
from kfjax.filters.paths import draw_smoothed
from kfjax.filters.riccati import SteadyState
from kfjax.filters.run import FilterResult, SmootherResult, log_likelihood, run_filter, run_smoother
from kfjax.filters.simulation import Simulation, simulate
from kfjax.filters.steps import KalmanUpdate, SmootherStep, kalman_predict, kalman_update, rts_step
from kfjax.filters.tracks import Tracks, stack_tracks
from kfjax.integration import Propagated, discretize_nonlinear, rk4_step
from kfjax.likelihood import (
    gaussian_logpdf,
    gaussian_pdf,
    mahalanobis_squared,
    poisson_logpmf,
    student_t_logpdf,
)
from kfjax.mixtures import merge_gaussians
from kfjax.non_gaussian import LaplaceResult, laplace
from kfjax.resampling import Resampled, effective_sample_size, resample, resample_particles
from kfjax.rewinding import Rewind
from kfjax.truncation import truncate
from kfjax.tuning import FitResult, fit, standard_errors
from kfjax.whiteness import LjungBox, ljung_box, standardized

_pickles.install()

__version__ = "0.1.0"

__all__ = [
    "Diagonal",
    "Discretized",
    "EllipseAxes",
    "Ensemble",
    "Extended",
    "FilterResult",
    "FitResult",
    "Forecast",
    "Gate",
    "Gaussian",
    "IMM",
    "Innovation",
    "Kalman",
    "KalmanUpdate",
    "LaplaceResult",
    "LinearModel",
    "Linearized",
    "LjungBox",
    "NonlinearModel",
    "Particle",
    "Propagated",
    "Resampled",
    "Rewind",
    "Simulation",
    "SmootherResult",
    "SmootherStep",
    "SteadyState",
    "StudentT",
    "SwitchingModel",
    "Tracks",
    "UDU",
    "Unscented",
    "assign",
    "association_probabilities",
    "block_covariance",
    "checked",
    "chi2_interval",
    "compiled",
    "coordinated_turn",
    "cov_from_params",
    "cov_sqrt",
    "deploy",
    "diagonal_covariance",
    "diffuse",
    "discretize",
    "discretize_nonlinear",
    "draw_gaussian",
    "draw_smoothed",
    "effective_sample_size",
    "ellipse",
    "ellipse_axes",
    "ellipsoid",
    "expm",
    "fit",
    "fit_em",
    "forecast",
    "gaussian_logpdf",
    "gaussian_pdf",
    "initial_estimate",
    "interval",
    "is_positive_definite",
    "is_positive_semidefinite",
    "kalman_predict",
    "kalman_update",
    "kinematic",
    "laplace",
    "linearize",
    "ljung_box",
    "log_likelihood",
    "mahalanobis_squared",
    "merge_gaussians",
    "nees",
    "nis",
    "params_from_cov",
    "plot",
    "poisson_logpmf",
    "process_noise",
    "quaternion",
    "random_covariance",
    "repair_covariance",
    "resample",
    "resample_particles",
    "rk4_step",
    "rts_step",
    "run_filter",
    "run_smoother",
    "series",
    "simulate",
    "spaces",
    "stack_tracks",
    "standard_errors",
    "standardized",
    "stationary",
    "steady_state",
    "student_t_logpdf",
    "truncate",
    "udu",
]
