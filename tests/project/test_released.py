"""Programs and pickles from earlier releases keep working."""

import pickle
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_close
from released import make, make_more

import kfjax
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.state import State


def load(version, name="format"):
    return pickle.loads(Path(make.__file__).with_name(f"{name}_{version}.pickle").read_bytes())


@pytest.fixture(scope="module", params=[1, 2, 3, 4, 5, 6, 7, 8])
def stored(request):
    return load(request.param)


@pytest.fixture(scope="module")
def fresh():
    return make.stored()


def shown(result):
    """What the manual shows of a result. Its state is judged by how a run continues from it."""
    error, cov, observed, score = jax.tree.leaves(result.innovation)[:4]
    estimates = result.filtered, result.predicted, getattr(result, "smoothed", None)
    return estimates, error, cov, observed, score, result.log_likelihood


def test_old_pickles_open_whole(stored, fresh):
    for name in "model", "initial", "others":
        assert jax.tree.structure(stored[name]) == jax.tree.structure(fresh[name])
    assert_close([stored["model"], stored["initial"]], [fresh["model"], fresh["initial"]], 1e-5)
    assert_close(shown(stored["smoothed"]), shown(fresh["smoothed"]), 1e-5)
    *others, fitted = stored["others"]
    assert_close(others, fresh["others"][:-1], 1e-5)
    assert_close([fitted.params, fitted.value, fitted.converged], [2, 0, True], 1e-5)
    assert fitted.steps in (4, 5)  # by the search of its release
    for (method, old), (same, new) in zip(stored["runs"][:3], fresh["runs"]):
        assert type(method) is type(same)
        assert_close(shown(old), shown(new), 1e-5)
        assert_close(kfjax.nis(old.innovation), kfjax.nis(new.innovation), 1e-5)
        assert_close(method.estimate(old.state), same.estimate(new.state), 1e-5)


def test_a_run_continues_from_an_old_state_with_the_default_method(stored):
    later = kfjax.run_filter(stored["model"], stored["runs"][0][1].state, make.Z[3:])
    assert_close(later.filtered, [x[3:] for x in stored["smoothed"].filtered], 1e-5)


@pytest.mark.parametrize("version", [3, 4, 7])
@pytest.mark.slow
def test_old_steady_states_components_and_spaces_open(version):
    old, new = load(version, "more"), make_more.stored()
    assert_close([old["steady"], old["start"]], [new["steady"], new["start"]], 1e-5)
    scores = (kfjax.log_likelihood(*kfjax.series.combine(*x["parts"]), make.Z) for x in (old, new))
    assert_close(*scores, 1e-5)
    sensor = kfjax.NonlinearModel(h=lambda x: x[2:], R=np.eye(4))
    pairs = old["on a space"], new["on a space"]
    assert_close(*(m.estimate(m.update(x, sensor, np.ones(4))[0]) for m, x in pairs), 1e-5)


@pytest.mark.parametrize(("position", "tolerance"), [(0, 1e-5), (1, 1e-5), (2, 1e-5), (3, 0.1)])
@pytest.mark.slow
def test_a_run_continues_from_an_old_state(stored, position, tolerance):
    method, result = stored["runs"][position]
    later = kfjax.run_filter(stored["model"], result.state, make.Z[3:], method=method)
    assert_close(later.filtered, [x[3:] for x in stored["smoothed"].filtered], tolerance)


@pytest.mark.parametrize(
    ("version", "position"),
    [(v, k) for v, count in enumerate([3, 4, 4, 5, 5, 5], 3) for k in range(count)],
)
@pytest.mark.slow
def test_a_run_of_a_later_method_continues_from_an_old_state(version, position):
    """The positions are a diffuse start, IMM, Ensemble, a Diagonal and a proposal."""
    model, _, method, half, whole = load(version)["continued"][position]
    later = kfjax.run_filter(model, half.state, make.Z[3:], method=method)
    assert_close(later.filtered, [x[3:] for x in whole.filtered], 1e-5)


@pytest.mark.slow
def test_a_forecast_with_regressors_repeats_from_an_old_state():
    parts, model, state, ahead = load(5)["regression"]
    for each in model, kfjax.series.combine(*parts)[0]:
        assert_close(kfjax.forecast(each, state, 2, [2.0, 3.0]), ahead, 1e-5)


@pytest.mark.slow
def test_an_old_approximation_opens_and_an_old_memory_is_amended():
    assert_close(load(6)["laplace"], make.approximation(), 1e-5)
    assert make.REWIND.amend(load(6)["memory"], 1, lambda x: x + 1)[0].state == 6


@pytest.mark.slow
def test_an_old_result_of_em_opens_with_its_smoothed_states():
    assert_close(load(7)["learnt"], make.learnt(), 1e-5)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Point(State):
    x: jax.Array
    _shape = property(lambda self: self.x.shape)
    _point = property(lambda self: self.x)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Halfway(Method):
    """A method of a user's own, which records nothing."""

    def _owns(self, state):
        return isinstance(state, Point)

    def _start(self, faults, initial, key):
        return Point(initial.mean)

    def _predict(self, faults, state, model):
        return Point(model.F @ state.x)

    def _update(self, faults, state, model, z):
        innovation = kfjax.Innovation(z - state.x, model.R, z == z, jnp.zeros(()))
        return Point((state.x + z) / 2), innovation

    def _expect(self, faults, state, model, m):
        return kfjax.Gaussian(state.x, model.R)

    def _estimate(self, state, model):
        return kfjax.Gaussian(state.x, jnp.eye(1))


def test_a_method_with_the_six_hooks_of_the_manual_runs():
    model, method = kfjax.LinearModel(2.0, 1.0, 1.0, 1.0), Halfway()
    result = kfjax.run_filter(model, (1, 1), [4.0, 0.0], method=method)
    assert_close(result.filtered.mean, np.array([[3], [3]]), 0)
    assert method.update(method.predict(result.state, model), model, 2.0)[0].x == 4
