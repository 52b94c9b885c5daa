"""The two dense QP solvers by size, on cold starts with about a third of the variables at a bound."""

import warnings

import harness


def main():
    harness.set_up()
    import jax
    import numpy as np

    from jaxmpc.compiler.programs import compiled
    from jaxmpc.numerics.qp import QP, solve_qp

    warnings.filterwarnings("ignore", message=".*matrices are large")  # XLA is the right place for those
    solve, rows = compiled(solve_qp), []
    for n in (6, 30, 120, 400, 800):
        random = np.random.default_rng(0)
        root = random.normal(size=(2 * n, n)) / np.sqrt(2 * n)
        qp = QP(root.T @ root, random.normal(size=n), np.eye(n), np.full(n, -1.6), np.full(n, 1.6), np.zeros(0))
        found = [
            harness.measure(lambda s=s, qp=qp: jax.device_get(solve(qp, None, s)), 1 if n > 100 else 20)
            for s in ("active_set", "qpax")
        ]
        (_, _, first), (_, _, second) = found
        rows.append(
            [
                n,
                np.count_nonzero(first.binding),
                *(f"{1e3 * f[0]:,.2f}" for f in found),
                f"{np.abs(first.z - second.z).max():.0e}",
            ]
        )
    harness.table("QP solvers", ["variables", "binding", "active set, ms", "qpax, ms", "solutions differ by"], rows)


if __name__ == "__main__":
    main()
