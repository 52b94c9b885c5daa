"""Mathematics only: factorizations, the matrix exponential, Riccati equations, and the QP and NLP solvers."""
