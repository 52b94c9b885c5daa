"""The parameters of JAX's primitives that the rules know. A rule sees only those that it is listed here as reading.

The same ones go into the cache's digest, so no rule can depend on something that the digest leaves out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn
from jax.lax import AccuracyMode, GatherScatterMode, Precision

from jaxmpc.compiler.lanes.code import Unsupported

_FUSIBLE, _UNEVEN, _SUBROUTINE = "jaxmpc_fusible", "jaxmpc_uneven", "jaxmpc_subroutine"
_PLACEMENT = "sharding out_sharding"
_INDEX_HINTS = "indices_are_sorted unique_indices"

# primitives: (what their rule reads, what cannot change their results beyond the shapes and dtypes that these have)
_KNOWN = {
    "jit pjit": (
        "jaxpr",
        "name inline keep_unused donated_invars ctx_mesh compiler_options_kvs "
        "in_shardings out_shardings in_layouts out_layouts",
    ),
    "closed_call eval_jaxpr": ("jaxpr call_jaxpr", "name"),
    "checkpoint remat2": ("jaxpr", "prevent_cse differentiated policy"),
    "custom_jvp_call": ("call_jaxpr", "jvp_jaxpr_fun num_consts symbolic_zeros"),
    "custom_vjp_call": ("call_jaxpr", "fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros"),
    "platform_index": ("platforms", ""),
    "cond": ("branches", "branches_platforms"),
    "while": ("cond_jaxpr cond_nconsts body_jaxpr body_nconsts", ""),
    "scan": ("jaxpr length reverse num_consts num_carry", "ft_in ft_out linear unroll _split_transpose"),
    "convert_element_type": ("", "new_dtype weak_type"),
    "bitcast_convert_type": ("", "new_dtype"),
    "triangular_solve": ("left_side lower transpose_a unit_diagonal", "conjugate_a"),
    "sort": ("dimension num_keys", "is_stable"),
    "integer_pow": ("y", ""),
    "round": ("rounding_method", ""),
    "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or": ("axes", ""),
    "argmax argmin": ("axes", "index_dtype"),
    "cumsum cumprod cummax cummin": ("axis reverse", ""),
    "dot_general": ("dimension_numbers", "precision preferred_element_type"),
    "name": ("", "name"),
    "device_put": ("", "devices srcs copy_semantics"),
    "squeeze": ("", "dimensions"),
    "reshape": ("dimensions", "new_sizes"),
    "transpose": ("permutation", ""),
    "rev": ("dimensions", ""),
    "concatenate": ("dimension", ""),
    "stack unstack": ("axis", ""),
    "split": ("sizes axis", ""),
    "tile": ("reps", ""),
    "broadcast_in_dim": ("shape broadcast_dimensions", ""),
    "iota": ("shape dimension", "dtype"),
    "empty empty2": ("", "shape dtype memory_space"),
    "slice": ("start_indices limit_indices strides", ""),
    "pad": ("padding_config", ""),
    "dynamic_slice": ("slice_sizes", ""),
    "gather": ("dimension_numbers mode fill_value", f"slice_sizes {_INDEX_HINTS}"),
    "scatter": ("dimension_numbers mode update_jaxpr", f"update_consts {_INDEX_HINTS}"),
    "scatter-add scatter_add scatter-sub scatter-mul scatter-min scatter-max": (
        "dimension_numbers mode",
        f"update_jaxpr update_consts {_INDEX_HINTS}",
    ),
}
_READ = {name: frozenset(read.split()) for names, (read, _) in _KNOWN.items() for name in names.split()}
_IGNORED = {name: frozenset(ignored.split()) for names, (_, ignored) in _KNOWN.items() for name in names.split()}
_MODES = (GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS)


class Equation(NamedTuple):
    """What a rule may know of one of JAX's equations."""

    primitive: Any
    params: dict[str, Any]
    invars: Any
    outvars: Any


def fusible() -> Any:
    """A scope in which `a + b * c` may be rounded once, for products that are computed nowhere else."""
    return jax.named_scope(_FUSIBLE)


def uneven() -> Any:
    """A scope for a `while_loop` on large matrices whose number of passes differs widely from run to run.

    A batch that has one takes its runs one at a time, since lanes would mostly wait. No result changes.
    """
    return jax.named_scope(_UNEVEN)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for a long function with few arguments and many callers, which a kernel then holds only once."""

    def named(*arguments: Any) -> Any:
        return function(*arguments)

    named.__name__ = _SUBROUTINE
    return jax.jit(named)


def is_uneven(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "while" and _is_in(_UNEVEN, equation)


def _is_in(name: str, equation: JaxprEqn) -> bool:
    return any(scope.name == name for scope in equation.source_info.name_stack.stack)


def known_parameters(equation: JaxprEqn) -> dict[str, Any]:
    """Those that its rule reads. Raises `Unsupported` for one that is set, that is, not None, and is not known."""
    name, params, read = equation.primitive.name, equation.params, {}
    for key, value in params.items():
        if key in _READ.get(name, ()):
            read[key] = value
        elif key == "accuracy" and isinstance(value, AccuracyMode):
            continue  # the library's functions are as accurate as XLA's best; a stated tolerance is declined
        elif value is not None and key not in _IGNORED.get(name, ()) and key not in _PLACEMENT.split():
            raise Unsupported(f"it uses `{name}` with the parameter `{key}`")
    if read.get("mode", _MODES[0]) not in _MODES:
        raise Unsupported(f"it uses `{name}` with the mode {read['mode']}")
    precision = params.get("precision") or ()
    if not (isinstance(precision, tuple) and all(isinstance(part, Precision) for part in precision)):
        raise Unsupported(f"it uses `{name}` with the precision {precision}")
    if "ft_in" in params:  # how newer JAX divides a scan's operands
        read["num_consts"], read["num_carry"] = map(len, params["ft_in"].unpack()[:2])
    if params.get("name") == _SUBROUTINE:
        read["subroutine"] = True
    if name == "mul":
        read["fusible"] = _is_in(_FUSIBLE, equation)
    return read
