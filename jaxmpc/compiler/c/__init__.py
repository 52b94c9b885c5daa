"""The C back end: the lane compiler's interpreter and rules, with plain C99 in place of LLVM.

recorder.py      what the rules emit through; it records statements
statements.py    those statements, and the slots that each can reach
bounds.py        how often a loop can run
fusion.py        joins loops
liveness.py      drops what is dead, nests what is used once, and finds when each value lives
memory.py        lays the slots out, so that those which never live together share their place
operations.py    one operation or number as C
printer.py       a function as C
unit.py          functions that share a workspace, as the parts of a source file
text.py          users' names as identifiers and comments
"""

from jaxmpc.compiler.c.operations import c_type, literal
from jaxmpc.compiler.c.text import comment, identifiers, initializer
from jaxmpc.compiler.c.unit import Source, Unit

__all__ = ["Source", "Unit", "c_type", "comment", "identifiers", "initializer", "literal"]
