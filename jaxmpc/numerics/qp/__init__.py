"""Quadratic programs: two solvers behind one interface and one derivative rule."""

from jaxmpc.numerics.qp.problem import QP, QPResult, QPSolution, Softness
from jaxmpc.numerics.qp.solve import QPSolverName, check_solver_name, solve_qp

__all__ = ["QP", "QPResult", "QPSolution", "QPSolverName", "Softness", "check_solver_name", "solve_qp"]
