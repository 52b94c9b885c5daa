"""Machine code on disk: found again, never confused, private and bounded."""

import os
import shutil
import stat
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmpc.compiler.lanes import fusible, kernel
from jaxmpc.compiler.programs import compiled, use_backend


@pytest.fixture
def kernels(tmp_path):
    folder = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "jaxmpc-kernels"
    jax.config.update("jax_compilation_cache_dir", folder)


def test_a_damaged_cache_entry_is_compiled_again(kernels):
    assert compiled(lambda x: x * x + 1)(np.float64(3)) == 10
    (entry,) = kernels.iterdir()
    intact = entry.read_bytes()
    entry.write_bytes(intact[:200])
    assert compiled(lambda x: x * x + 1)(np.float64(4)) == 17
    assert entry.read_bytes() == intact


def test_the_cache_tells_programs_apart_and_knows_them_again(kernels):
    def program(factor=0.1, middle=1.0, power=2, reverse=False, swap=False, order=1):
        table = np.ones(3000)
        table[1500] = middle  # where a printed array has its ellipsis

        def step(total, value):
            a, b = (total, jax.nn.relu(value) ** power)[:: -1 if swap else 1]
            return factor * a - b, total

        return lambda x: (lax.scan(jax.checkpoint(step), x[0] * jnp.sum(x[1] * table), x, reverse=reverse)[1], x)[
            ::order
        ]

    changes = [{}, {"factor": np.nextafter(0.1, 1)}, {"middle": 2.0}, {"power": 3}, {"reverse": True}, {"swap": True}]
    changes.append({"order": -1})
    x = np.random.default_rng(0).normal(size=12)
    for change in 2 * changes:
        with use_backend("lanes"):
            np.testing.assert_allclose(compiled(program(**change))(x), program(**change)(x), rtol=1e-12)
    assert len(list(kernels.iterdir())) == len(changes)


@pytest.fixture
def translations(monkeypatch):
    """A list that grows whenever the cache does not serve."""
    texts, compile_text = [], kernel.compile_text
    monkeypatch.setattr(kernel, "compile_text", lambda text: texts.append(text) or compile_text(text))
    return texts


def times(factor):
    return compiled(lambda x: factor * x)(np.float64(2))


def test_a_fusible_product_is_another_program(kernels):
    def marked(a, b):
        with fusible():
            return b + a * a

    a = np.float64(1 + 2.0**-30)
    assert compiled(lambda a, b: b + a * a)(a, -(a * a)) == 0
    assert compiled(marked)(a, -(a * a)) in (2.0**-60, 0)  # the latter on a processor that cannot fuse
    assert len(list(kernels.iterdir())) == 2


def test_an_entry_under_anothers_name_is_not_run(kernels):
    times(3.0)
    (three,) = kernels.iterdir()
    times(5.0)
    (five,) = set(kernels.iterdir()) - {three}
    shutil.copy(three, five)
    assert times(5.0) == 10


@pytest.mark.parametrize(("level", "mode"), [(".", 0o777), (".", 0o770), ("..", 0o1777)])
def test_a_folder_that_others_can_write_is_refused(kernels, translations, level, mode):
    assert times(3.0) == times(3.0) == 6 and len(translations) == 1
    assert stat.S_IMODE(kernels.stat().st_mode) == 0o700
    (kernels / level).chmod(mode)
    with pytest.warns(UserWarning, match="other users can write") as caught:
        assert times(3.0) == 6 and times(4.0) == 8
    assert len(caught) == 1 and len(translations) == 3 and len(list(kernels.iterdir())) == 1


def test_an_entry_that_others_can_write_is_replaced(kernels, translations):
    times(3.0)
    (entry,) = kernels.iterdir()
    entry.chmod(0o666)
    assert times(3.0) == 6 and len(translations) == 2 and stat.S_IMODE(entry.stat().st_mode) == 0o600


def test_the_least_recently_used_entries_go(kernels, translations, monkeypatch):
    monkeypatch.setattr("jaxmpc.compiler.lanes.cache._MOST_BYTES", 2 * 65536)
    for factor in (3.0, 4.0):
        times(factor)
    (kernels / "notes.txt").write_text("not ours")
    for path in kernels.iterdir():
        os.utime(path, (0, 0))
    for factor in (3.0, 5.0, 3.0):
        times(factor)
    assert len(translations) == 3 and len(list(kernels.iterdir())) == 3 and (kernels / "notes.txt").exists()
    assert times(4.0) == 8 and len(translations) == 4


def test_the_commands_cache_is_private_and_bounded(tmp_path):
    script = """
import os, pathlib, jax
from jaxmpc.cli import main
os.umask(0)
main._set_up()
folder = pathlib.Path(jax.config.jax_compilation_cache_dir)
assert folder.stat().st_mode & 0o777 == 0o700
for k in range(3):
    (folder / f"jit_{k}-cache").write_bytes(bytes(100_000))
main._MOST_CACHED_BYTES = 250_000
jax.config.update("jax_compilation_cache_dir", None)
main._set_up()
assert len(list(folder.iterdir())) == 2
folder.chmod(0o777)
main._set_up()
assert jax.config.jax_compilation_cache_dir is None
"""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "other users can write" in done.stderr, done.stderr
