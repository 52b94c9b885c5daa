"""Dead times by signal and feedthrough, in models of every kind, against closed forms and SciPy."""

import itertools
from typing import NamedTuple

import control
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled

NAMES = {"states": ["x"], "inputs": ["u"], "outputs": ["y"]}
SIX_VALUES = [0, 0, 0, 0.097541, 0.278584, 0.442398]


def lag(x, u, d, p):
    return (2 * u - x) / 10


def first_order(**options):
    return jm.Model(lag, dt=1.0, **NAMES | options)


@compiled
def response(model, u, d):
    def sample(x, now):
        return model.advance(x, *now).x, model.observe(x, now[1])

    model = model.prepare()
    return jax.lax.scan(sample, model.x0, (u, d))[1]


def step_response(model, samples=6):
    return np.asarray(response(model, np.ones((samples, 1)), np.zeros((samples, 0))))


@pytest.mark.parametrize(
    "build",
    [
        lambda: first_order(delay={"u": 2.5}),
        lambda: first_order(delay={"y": 2.5}),
        lambda: jm.LinearModel(-0.1, 0.2, continuous=True, delay={"u": 0.7, "y": 1.8}, **NAMES),
        lambda: jm.LinearModel.from_model(first_order(delay=2.5)),
    ],
)
def test_a_fractional_dead_time_is_exact(build):
    np.testing.assert_allclose(step_response(build())[:, 0], SIX_VALUES, atol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jm.Model(lambda x, u, d, p: u - x, lambda x, u, d, p: x + u, dt=1.0, feedthrough=True, **NAMES),
        lambda: jm.LinearModel(-1, 1, 1, 1, continuous=True),
        lambda: jm.LinearModel.from_control(control.tf([1, 2], [1, 1]), dt=1.0),
        lambda: jm.LinearModel.from_channels(2, 1, lead=0.5, dt=1.0),
        lambda: jm.LinearModel.from_channels(2, 1, lead=0.5, dt=1.0, max_delay=2),
    ],
)
def test_feedthrough_shows_the_input_held_until_then(build):
    np.testing.assert_allclose(step_response(build(), 3)[:, 0], [0, 1.632121, 1.864665], atol=1e-6)


def test_a_discrete_model_shifts_and_interpolates():
    def model(**options):
        step, output = lambda x, u, d, p: 0.5 * x + u, lambda x, u, d, p: x**2 + 3 * u
        return jm.DiscreteModel(step, output, feedthrough=True, **NAMES, **options)

    plain, varied = np.array([0, 0, 0, 0, 4, 5.25, 6.0625, 6.515625, 6.75390625]), model(max_delay={"u": 2, "y": 2})
    np.testing.assert_allclose(step_response(model(delay={"u": 1, "y": 2}))[:, 0], plain[:6])
    for u, y in ((0, 0), (2, 0), (0, 2), (1, 0.25)):
        expected = np.interp(np.arange(6) + 3 - u - y, np.arange(9), plain)
        np.testing.assert_allclose(step_response(varied.with_params({"delay": {"u": u, "y": y}}))[:, 0], expected)


class Constants(NamedTuple):
    k: float


def mixing(x, u, d, p):
    return [u[0] * (1 - x[0]) - p.k * x[0] * x[1], u[1] + d[0] - x[1] ** 2]


def sensed(x, u, d, p):
    return [x[0] * x[1] + 0.3 * u[0] + 0.2 * d[0], x[0]]


MIXER = {"dt": 0.1, "states": 2, "inputs": ["a", "b"], "disturbances": ["d"], "outputs": ["p", "q"]}
MIXER |= {"params": Constants(2.0), "x0": [1 / 3, 1], "u0": [1, 0.5], "d0": [0.5], "feedthrough": True}
LONGEST = {"a": 0.3, "b": 0.2, "d": 0.2, "p": 0.3}
FRACTIONS = {"a": 0.137, "b": 0.02, "d": 0.175, "p": 0.248}
SIGNALS = np.array([1, 0.5, 0.5]) + np.random.default_rng(0).uniform(-0.4, 0.4, (12, 3))


def integrated(delay):
    """The mixer's outputs from SciPy, in continuous time."""

    def held(t, side=(0, 0, 0)):
        samples = np.floor((t - np.array([delay[name] for name in "abd"])) / 0.1 + side).astype(int)
        return np.split(np.where(samples < 0, [1, 0.5, 0.5], SIGNALS[np.clip(samples, 0, 11), range(3)]), [2])

    read = 0.1 * np.arange(12) - delay["p"]
    times = np.concatenate([read, *(0.1 * np.arange(12) + late for late in (0, delay["a"], delay["b"], delay["d"]))])
    times, states = np.unique(np.maximum(times, 0).round(13)), [np.array([1 / 3, 1])]
    for start, end in itertools.pairwise(times):
        given = (*held((start + end) / 2), Constants(2.0))
        states.append(
            solve_ivp(lambda t, x, *v: mixing(x, *v), (start, end), states[-1], args=given, rtol=1e-12, atol=1e-13).y[
                :, -1
            ]
        )

    def outputs(t):
        return sensed(states[np.argmin(abs(times - t))], *held(t, (-1e-9, -1e-9, 1e-9)), None)

    return np.array([[outputs(t)[0], outputs(0.1 * k)[1]] for k, t in enumerate(read)])


def mixer_response(model):
    return response(model, SIGNALS[:, :2], SIGNALS[:, 2:])


@pytest.mark.parametrize("solver", [None, pytest.param("stiff", marks=pytest.mark.slow)])
def test_a_nonlinear_model_matches_scipy_at_any_dead_times(solver):
    model = jm.Model(mixing, sensed, max_delay=LONGEST, solver=solver, substeps=2, **MIXER)
    for delay in (FRACTIONS, LONGEST, dict.fromkeys(LONGEST, 0.0), {"a": 0.15, "b": 0.1, "d": 0.05, "p": 0.15}):
        np.testing.assert_allclose(mixer_response(model.with_params({"delay": delay})), integrated(delay), atol=1e-6)


@pytest.mark.parametrize("delay", [FRACTIONS, LONGEST])
def test_so_does_one_whose_dead_times_are_fixed(delay):
    model = jm.Model(mixing, sensed, delay=delay, substeps=2, **MIXER)
    np.testing.assert_allclose(mixer_response(model), integrated(delay), atol=1e-7)


@pytest.mark.slow
def test_the_matrix_exponential_gives_the_slopes_of_a_sample_with_its_memory():
    model = jm.Model(mixing, sensed, delay=FRACTIONS, max_delay={"a": 0.3, "p": 0.3}, **MIXER)
    design = jm.augment(model, inputs=["a"], disturbances=["d"], states=["x2"], params=["k", "delay.a"])

    @compiled
    def slopes(model):
        point = (model.x0, model.u0, model.d0)
        return model.linearize(*point)[:2], jax.jacfwd(lambda *v: model.advance(*v).x, (0, 1))(*point)

    for found, exact in zip(*slopes(design), strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-6)
    tiny = [1, 0.5, 0.5] + 1e-4 * (SIGNALS - [1, 0.5, 0.5])
    linear, nonlinear = (response(m, tiny[:, :2], tiny[:, 2:]) for m in (jm.LinearModel.from_model(model), model))
    np.testing.assert_allclose(linear, nonlinear, atol=1e-9)


def test_the_slope_at_a_whole_number_of_samples_is_one_sided():
    model = first_order(max_delay={"u": 3, "y": 3})
    slopes = compiled(
        jax.jacfwd(
            lambda delay: response(model.with_params({"delay": delay}), np.ones((9, 1)), np.zeros((9, 0)))[-1, 0]
        )
    )
    for u, y in ((0.0, 0.0), (1.0, 2.0), (3.0, 3.0), (0.4, 1.6), (2.0, 0.0)):
        found = slopes({"u": np.array(u), "y": np.array(y)})
        np.testing.assert_allclose([found["u"], found["y"]], -0.2 * np.exp(-(8 - u - y) / 10), rtol=1e-6)


LABORATORY = {"states": ["x"], "inputs": ["u"], "outputs": ["online", "lab"]}


@pytest.mark.parametrize(
    "build",
    [
        lambda: jm.EKF(
            jm.DiscreteModel(
                lambda x, u, d, p: 0.9 * x + 0.1 * u, lambda x, d, p: [x[0], x[0]], delay={"lab": 3}, **LABORATORY
            ),
            state_cov=0.1,
            measurement_cov=[1, 0.01],
        ),
        lambda: jm.KalmanFilter(
            jm.LinearModel(0.9, 0.1, [[1], [1]], delay={"lab": 3}, **LABORATORY),
            state_cov=0.1,
            measurement_cov=[1, 0.01],
        ),
        lambda: jm.UKF(
            jm.LinearModel(0.9, 0.1, [[1], [1]], delay=[[0], [3]], **LABORATORY),
            state_cov=0.1,
            measurement_cov=[1, 0.01],
        ),
    ],
)
def test_a_late_laboratory_value_corrects_the_state_that_it_measures(build):
    """Against the conditional mean of the last state, from the joint covariance of all states and readings."""
    estimator, k = build(), np.arange(10)
    assert estimator.model.states == ("x", "lab[k-1]", "lab[k-2]", "lab[k-3]")
    y = np.random.default_rng(1).normal(size=(10, 2))
    response_to_noise = np.tril(0.9 ** (k[:, None] - k)) * np.sqrt(np.where(k == 0, 1, 0.1))
    cov, read = response_to_noise @ response_to_noise.T, np.concatenate([k, np.maximum(k - 3, 0)])
    weights = np.linalg.solve(cov[np.ix_(read, read)] + np.diag(np.repeat([1, 0.01], 10)), cov[read, -1])
    assert jm.run_filter(estimator, u=np.zeros((10, 1)), y=y).x[-1, 0] == pytest.approx(weights @ y.T.ravel(), abs=1e-8)


def test_what_is_written_for_the_own_states_keeps_its_meaning():
    model = jm.Model(mixing, sensed, delay={"a": 0.1, "q": 0.15}, **MIXER)
    assert model.states == ("x1", "x2", "a[k-1]", "a[k-2]", "b[k-1]", "q[k-1]", "q[k-2]")
    np.testing.assert_allclose(model.initial_state([0.2, 3]), [0.2, 3, 1, 1, 0.5, 0.2, 0.2])
    np.testing.assert_allclose(model.initial_state({"q[k-2]": 7})[-2:], [1 / 3, 7])
    ekf = jm.EKF(jm.augment(model, outputs=["p"]), initial_cov=[1, 2, 3], state_cov=[[2, 1], [1, 2]])
    np.testing.assert_array_equal(np.diag(ekf.initial_cov), [1, 2, 0, 0, 0, 0, 0, 3])
    np.testing.assert_array_equal(ekf.state_cov, np.pad([[2, 1], [1, 2]], (0, 5)))
    assert jm.FullState(model).measured == ("x1", "x2")
    np.testing.assert_allclose(jm.steady_state(model, inputs={"a": 2}).x0, [0.5, 1, 2, 2, 0.5, 0.5, 0.5])


def test_a_late_angle_interpolates_the_short_way_round():
    shaft = jm.DiscreteModel(
        lambda x, u, d, p: (x + 40 * u) % 360, x0=300, periodic={"y": 360}, delay={"y": 0.5}, **NAMES
    )
    np.testing.assert_allclose(step_response(shaft, 4)[:, 0] % 360, [300, 320, 0, 40])
    assert dict(jm.LinearModel.from_model(shaft).periods) == {"x": 360, "y": 360, "y[k-1]": 360}


def test_perturb_varies_a_dead_time_only_when_it_is_named():
    model, key = jm.Model(mixing, sensed, delay=FRACTIONS, max_delay=LONGEST, **MIXER), jax.random.key(0)
    plants = jm.perturb(model, key, 20)
    assert np.all(plants.params.delay["a"] == 0.137) and np.std(plants.params.own.k) > 0.1
    plants = jm.perturb(model, key, 20, {"delay.a": 0.1})
    assert np.std(plants.params.delay["a"]) > 0.005 and np.all(plants.params.delay["p"] == 0.248)
    with pytest.raises(ValueError, match=r"`delay.\w` is .* in plant \d+.*`max_delay`"):
        jm.perturb(model, key, 20, 0.5, only=["delay"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": {"v": 1}}, "`delay` has the unknown name 'v'"),
        ({"delay": {"x": 1}}, "names the state 'x'"),
        ({"delay": {"u": -1}}, "finite and not negative"),
        ({"delay": {"u": np.nan}}, "finite and not negative"),
        ({"delay": {"u": [1, 2]}}, "one number for 'u'"),
        ({"delay": True}, "the dead time itself"),
        ({"delay": 1e15}, "Check its unit"),
        ({"delay": 3, "max_delay": 2}, "Raise `max_delay`"),
        ({"max_delay": 0}, "zero everywhere"),
        ({"max_delay": 2, "params": {"delay": 1.0}}, "rename it"),
        ({"feedthrough": True}, "needs an `output"),
        ({"output": lambda x, u, d, p: x + u}, "pass `feedthrough=True`"),
        ({"output": lambda x, d, p: x, "feedthrough": True}, "must take 4 arguments"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        first_order(**options)


def test_a_traced_dead_time_needs_a_longest():
    with pytest.raises(TypeError, match="state a `max_delay`"):
        jax.make_jaxpr(lambda delay: first_order(delay={"u": delay}).x0)(1.0)
    assert jax.eval_shape(lambda delay: first_order(delay={"u": delay}, max_delay=2).x0, 1.0).shape == (3,)
