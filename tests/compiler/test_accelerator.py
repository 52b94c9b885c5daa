"""Where work goes on a machine with a GPU. The machine is mocked, so this tests the choice and times nothing."""

import jax
import numpy as np
import pytest
from helpers.common import lag

import jaxmpc as jm
from jaxmpc.compiler import backends, batch
from jaxmpc.compiler.batch import Batch
from jaxmpc.compiler.program import Program
from jaxmpc.compiler.programs import compiled

MODEL, SCENARIO = lag(), jm.Scenario(8, 1.0)
CONTROLLER = jm.Controller(jm.FullState(MODEL), jm.SuccessiveLinearMPC(MODEL, 1, move_weight=0.1))


@pytest.fixture(autouse=True)
def blocks(monkeypatch):
    """The number of problems in each batch that XLA is given."""
    sizes, mapped = [], Program.mapped

    def noting(self, batched, *rest):
        function = mapped(self, batched, *rest)
        return lambda *arrays: sizes.append(len(arrays[list(batched).index(True)])) or function(*arrays)

    for module in (backends, batch):
        monkeypatch.setattr(module, "has_accelerator", lambda: True)
    monkeypatch.delenv("JAXMPC_BACKEND", raising=False)
    monkeypatch.setattr(Program, "mapped", noting)
    return sizes


@pytest.mark.parametrize(("count", "expected"), [(1, [32]), (100, [128]), (4096, [4096]), (5000, [2528, 2528])])
def test_a_batch_is_sized_to_the_work(blocks, count, expected):
    x = np.arange(float(count))
    work = Batch(jax.numpy.negative, (x,), True)
    assert work.backend == "xla (JAX has an accelerator)"
    np.testing.assert_array_equal(work.run_on_all_cores(), -x)
    assert blocks == expected


def test_every_chunk_of_a_study_has_the_same_block(blocks):
    study = jm.monte_carlo(CONTROLLER, jm.perturb(MODEL, jax.random.key(0), 40), SCENARIO, chunk_size=35)
    assert "accelerator" in study.backend and set(blocks) == {64}


def test_a_single_step_and_a_single_run_keep_the_cpu_kernel(monkeypatch):
    kernels, kernel = {}, Program.kernel
    monkeypatch.setattr(Program, "kernel", lambda self, *rest: kernels.setdefault(self.name, kernel(self, *rest)))
    u = CONTROLLER.step(CONTROLLER.init(), 0.0, 1.0)[0]
    assert u[0] == pytest.approx(float(jm.simulate(CONTROLLER, MODEL, SCENARIO).u[0, 0]))
    assert kernels["_respond"].width == kernels["closed_loop"].width == 1


def test_a_traced_call_is_plain_jax():
    assert "jaxmpc_call" not in str(jax.make_jaxpr(jax.vmap(compiled(jax.numpy.sin)))(np.ones(3)))
