import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.closed_forms import CONTROLLER, MODEL, SCENARIO, errors
from scipy import stats

import jaxmpc as jm

KEY = jax.random.key(1)


def test_the_indices_are_ishigamis():
    def ishigami(run):
        x = errors(run) + 1
        return jnp.sin(x[0]) + 7 * jnp.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * jnp.sin(x[0])

    names = ["w[0]", "w[1]", "w[2]"]
    bounds = dict.fromkeys(names, (-np.pi, np.pi))
    indices = jm.sobol_indices(CONTROLLER, MODEL, SCENARIO, ishigami, only=["gain"], bounds=bounds, n=4096)
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    table = indices.table.loc[[*names, "gain"]]
    for kind, parts in (("first", [v1, v2, 0, 0]), ("total", [v1 + v13, v2, v13, 0])):
        exact = np.array(parts) / (v1 + v2 + v13)
        np.testing.assert_allclose(table[kind], exact, atol=0.01)
        assert np.all((table[f"{kind}_low"] <= exact) & (exact <= table[f"{kind}_high"]))
        assert np.all(table[f"{kind}_high"] - table[f"{kind}_low"] < 0.1)
    assert indices.runs == 6 * 4096 and "gain has under 1 %" in str(indices)
    assert [label.get_text() for label in indices.plot().axes[0].get_yticklabels()] == [*names, "gain"]


def second_output(run):
    return run["y"][1]


def test_the_noise_has_its_share():
    scenario = jm.Scenario(4, {"y": 1.0}, process_noise=0.2)
    table = jm.sobol_indices(CONTROLLER, MODEL, scenario, second_output, only=["gain"], key=KEY).table
    assert list(table.index) == ["(noise)", "gain"]
    np.testing.assert_allclose(table[["first", "total"]], [[0.8, 0.8], [0.2, 0.2]], atol=0.05)


def test_failed_runs_are_counted_and_said_and_a_constant_has_no_indices():
    def ask(limit, **options):
        scenario = jm.Scenario(4, {"y": 1.0}, divergence_limit=limit)
        return jm.sobol_indices(CONTROLLER, MODEL, scenario, second_output, only=["gain"], **{"n": 256} | options)

    with pytest.warns(jm.RunWarning, match="runs failed"):
        indices = ask(1.1)
    assert indices.failed / indices.runs == pytest.approx(stats.norm.sf(1), abs=0.01) and "failed" in str(indices)
    assert indices.table.loc["gain", "total"] == pytest.approx(1, abs=0.05)
    assert "same in all" in str(ask(9.0, bounds={"gain": (1, 1)}))
    with pytest.raises(ValueError, match=r"Every run failed\. The first: DIVERGED"):
        ask(0.1)
    with pytest.raises(ValueError, match="power of two, such as 1024"):
        ask(9.0, n=1000)


@pytest.mark.parametrize("sampling", ["sobol", "latin_hypercube"])
@pytest.mark.parametrize("distribution", ["normal", "uniform", "lognormal"])
def test_even_sampling_puts_one_plant_in_each_stratum(sampling, distribution):
    laws = {"normal": stats.norm(1, 0.1), "uniform": stats.uniform(0.9, 0.2), "lognormal": stats.lognorm(0.1)}
    plants = jm.perturb(MODEL, KEY, 64, only=["w"], distribution=distribution, sampling=sampling)
    strata = np.floor(64 * laws[distribution].cdf(plants.params["w"]))
    assert np.all(np.arange(64) == np.sort(strata, axis=0).T) and np.all(plants.params["gain"] == 1)
    assert len(np.unique(strata, axis=1).T) == 20


def test_sobols_first_plants_depend_on_the_key_and_not_on_n():
    def draw(key, n):
        return jm.perturb(MODEL, key, n, sampling="sobol").params["w"]

    np.testing.assert_array_equal(draw(KEY, 100)[:7], draw(KEY, 7))
    assert np.all(draw(KEY, 7) != draw(jax.random.key(2), 7))
    with pytest.raises(TypeError, match="traced `key`"):
        jax.jit(lambda key: draw(key, 4))(KEY)
    with pytest.raises(ValueError, match="latin_hypercube"):
        jm.perturb(MODEL, KEY, 4, sampling="lhs")
