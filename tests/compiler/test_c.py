"""The C back end against XLA, on the lane compiler's own test programs, under the sanitizers."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiler import test_lanes, test_lanes_random
from helpers.c_programs import build, needs_c, run
from helpers.thresholds import lower_thresholds
from jax import lax

from jaxmpc.compiler.c import Unit, comment, identifiers, literal, recorder

MAIN = """
int main(void)
{
    static t_state s;
    t_reset(&s);
    for (int k = 0; k < %d; ++k) {
        %s
        t_run(&s);
        %s
    }
    return s.cut_short;
}
"""


def source_of(function, *examples):
    """And the members that hold its arguments and results, with their first values."""
    closed, unit = jax.make_jaxpr(function)(*examples), Unit("t")
    values = [[np.zeros(aval.shape, aval.dtype) for aval in side] for side in (closed.in_avals, closed.out_avals)]
    arguments, results = slots = [list(map(unit.keep, side)) for side in values]
    unit.assign(results, unit.call(closed, arguments))
    unit.define("run")
    source = unit.source()
    sides = (zip(*side, strict=True) for side in zip(slots, values, strict=True))
    return source, *([(source.element(s, v.dtype) if v.size else None, v) for s, v in side] for side in sides)


def in_c(folder, function, *arguments):
    """The leaves of the results, for each row of the arguments."""
    source, given, found = source_of(function, *(a[0] for a in arguments))
    reads = "\n".join(f"if (!fread(&s.{at}, {a.nbytes}, 1, stdin)) return 2;" for at, a in given if at)
    writes = "\n".join(f"fwrite(&s.{at}, {a.nbytes}, 1, stdout);" for at, a in found if at)
    head = "#include <stdint.h>\n#include <stdio.h>\n#define T_MOST_PASSES 1000\n"
    head += f"typedef struct {{ {' '.join(source.members)} }} t_state;\n"
    (folder / "t.c").write_text(head + source.definitions + MAIN % (len(arguments[0]), reads, writes))
    written = run(build(folder, "t.c"), b"".join(a.tobytes() for row in zip(*arguments, strict=True) for a in row))
    records = np.frombuffer(written, [(str(k), a.dtype, a.shape) for k, (_, a) in enumerate(found)])
    return [records[name] for name in records.dtype.names]


@pytest.fixture
def agree(monkeypatch, tmp_path):
    """Also in place of the function by which the other test files compare."""

    def agree(function, *arguments, rtol=1e-12, atol=1e-13):
        rows = [jax.tree.leaves(one(*row)) for one in [jax.jit(function)] for row in zip(*arguments, strict=True)]
        for got, *want in zip(in_c(tmp_path, function, *arguments), *rows, strict=True):
            np.testing.assert_allclose(got, np.array(want), rtol=rtol, atol=atol, strict=True)

    monkeypatch.setattr(test_lanes, "agree", agree)
    monkeypatch.setattr(test_lanes_random, "agree", agree)
    return agree


@needs_c
@pytest.mark.parametrize(
    ("test", "arguments"),
    [
        pytest.param("test_elementwise_functions", (np.float64, 1e-13), marks=pytest.mark.slow),
        pytest.param("test_elementwise_functions", (np.float32, 2e-5), marks=pytest.mark.slow),
        ("test_reductions_and_products_unrolled_and_looped", (24,)),
        pytest.param("test_computed_indices_even_out_of_range", (40,), marks=pytest.mark.slow),
        pytest.param("test_scans", (30, 450, True), marks=pytest.mark.slow),
    ],
)
def test_the_lane_compilers_cases(agree, test, arguments):
    getattr(test_lanes, test)(*arguments)


@needs_c
def test_integers_at_their_ends_are_defined(agree):
    def every(x, *pairs):
        kinds = (np.int8, np.uint16, np.int32, np.uint32, np.int64, np.uint64)
        results = [x.astype(kind) for kind in kinds], lax.bitcast_convert_type(x, np.int64)
        for a, b in pairs:
            shifts = lax.shift_left(a, b), lax.shift_right_logical(a, b), lax.shift_right_arithmetic(a, b)
            results += (a + b, a - b, a * b, -a, lax.div(a, b), lax.rem(a, b), a < 0, a <= b, a.astype(np.int8), shifts)
        return results

    def ends(kind):
        low, high = np.iinfo(kind).min, np.iinfo(kind).max
        return np.array([[low, high], [high, high], [low, ~kind(0)], [5, 0], [high, 3], [low, low], [7, 64]], kind)

    x = np.array([np.nan, np.inf, -np.inf, 2.0**63, -1.5, 2.0**31, -129.0])
    agree(every, x, *map(ends, (np.int8, np.uint16, np.int32, np.int64, np.uint64)), rtol=0, atol=0)


@needs_c
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXMPC_RANDOM_PROGRAMS", 3))))
def test_random_programs(agree, monkeypatch, seed):
    lower_thresholds(monkeypatch, seed)
    monkeypatch.setattr(recorder, "_MOST_UNROLLED", [0, 4, 16][seed % 3])
    test_lanes_random.check_random_program(seed, n=4 + seed % 4, depth=2, steps=4)


@needs_c
def test_a_loop_has_its_own_bound_if_it_counts_to_a_constant(agree):
    def halving(x, going, by=1):
        return lax.while_loop(lambda s: going(*s), lambda s: (s[0] + by, s[1] / 2), (3, x))

    def counted(x):
        up = halving(x, lambda k, x: (x > 1) & (k < 50)), halving(x, lambda k, x: k <= 6)
        return up, halving(x, lambda k, x: (k > 0) & (x > 1), -1), halving(x, lambda k, x: k >= -2, -1)

    source = source_of(counted, 1.0)[0]
    assert not source.has_open_loops and re.findall(r"for \(.* < (\d+);", source.definitions) == ["47", "4", "3", "6"]
    agree(counted, np.array([0.5, 3.0, 1e30]))
    for going in (lambda k, x: (x > 1) | (k < 50), lambda k, x: (x > 1) & (k > 0)):
        assert source_of(lambda x, going=going: halving(x, going), 1.0)[0].has_open_loops


@needs_c
def test_loops_are_joined_only_where_order_allows(agree):
    def step(x, _):  # the loop around them has the same length as they
        y = jnp.sin(x) + 1
        z = jnp.roll(y, 1) * jnp.roll(y, -1) + y.sum()
        return 0.1 * jnp.cos(z[::-1]) - 0.5 * x, z

    agree(lambda x: lax.scan(step, x, length=9), test_lanes.normal(9))


def test_a_chain_of_operations_is_one_loop_and_arrays_share_memory():
    def chain(x):
        for _ in range(20):
            x = jnp.sin(x[::-1]) * 2 + 1
        return x

    source = source_of(chain, np.zeros(100))[0]
    assert source.definitions.count("for (") <= 21 and source.state_bytes <= 4 * 800 + 8


def test_numbers_are_written_exactly():
    numbers = np.random.default_rng(0).integers(0, 2**63 - 2**52, 200).view(np.float64)
    assert [float(literal(number)) for number in numbers] == numbers.tolist()
    assert [literal(np.float32(x)) for x in (0.1, 1e20, 3, -np.inf)] == ["0.1f", "1e+20f", "3.0f", "-INFINITY"]


def test_names_stay_inside_their_identifier_or_comment():
    assert identifiers(["a b", "a-b", "a_b_2", "class", "NAN", "2x", "θ", "水", "Kp"]) == [
        *("a_b", "a_b_2", "a_b_2_2", "class_", "NAN_", "x2x", "theta", "x", "Kp")
    ]
    assert identifiers(["T", "t", "é"], "tank_Y") == ["TANK_Y_T", "TANK_Y_T_2", "TANK_Y_E"]
    assert comment("°C, m³/µs") == "degC, m3/us"
    text = comment("*/ /*/ ＊／ ???/ \\\n \u202e \0")
    assert text.isascii() and text.isprintable() and not re.search(r"\*/|/\*|\?\?|\\", text)
