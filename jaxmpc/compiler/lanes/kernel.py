"""A jaxpr as a native kernel, with the buffers that carry its arguments in and its results out."""

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmpc.compiler.lanes import arithmetic, control, factorizations, indexing, products, sorting  # noqa: F401
from jaxmpc.compiler.lanes.cache import Translation, cached
from jaxmpc.compiler.lanes.code import BOOL, stored_dtype
from jaxmpc.compiler.lanes.deferring import Deferring
from jaxmpc.compiler.lanes.expansion import expanded
from jaxmpc.compiler.lanes.interpreter import dtype_of, interpret, shape_of
from jaxmpc.compiler.lanes.native import compile_text, host, in_short_blocks, load_function
from jaxmpc.compiler.lanes.origin import naming_the_source
from jaxmpc.compiler.meanwhile import beside_chores


def native_width() -> int:
    """How many problems a kernel should run at once on this processor."""
    return 8 if "+avx512f" in host()[2] else 4


class _Place(NamedTuple):
    """Where an array lies among a run of slots."""

    start: int
    size: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def view(self, memory: np.ndarray, width: int) -> np.ndarray:
        """From (..., slots, width) words to (..., *shape, width) elements."""
        lanes = memory[..., self.start : self.start + self.size, :].view(stored_dtype(self.dtype))[..., :width]
        return lanes.reshape(*memory.shape[:-2], *self.shape, width)


class Interface(NamedTuple):
    """What another caller of a kernel's native function must know. Sizes are in slots."""

    function: Any
    translation: Translation
    arguments: list[_Place]
    results: list[_Place]
    in_size: int
    out_size: int


class Kernel:
    """Runs `width` problems at a time. `batched` tells which arguments differ between problems.

    Raises `Unsupported` if the jaxpr cannot be translated. Any number of threads may call one kernel.
    """

    @naming_the_source()
    def __init__(self, jaxpr: Any, batched: Sequence[bool], width: int) -> None:
        jaxpr = expanded(jaxpr)
        variables = getattr(jaxpr, "jaxpr", jaxpr)
        self.width, self.batched = width, list(batched)
        order = sorted(range(len(batched)), key=lambda k: not batched[k])  # the batched ones lie first
        places = dict(zip(order, _lay_out([variables.invars[k] for k in order]), strict=True))
        self._arguments, self._results = [places[k] for k in range(len(batched))], _lay_out(variables.outvars)
        self._in_size = sum(place.size for place, varies in zip(self._arguments, batched, strict=True) if varies)
        self._out_size = sum(place.size for place in self._results)
        self._translation = found = cached(lambda: self._translate(jaxpr), jaxpr, (self.batched, width))
        self.instructions = int(found.instructions)
        self._function = load_function(found.native.tobytes())
        self._local = threading.local()

    @property
    def interface(self) -> Interface:
        sizes = self._in_size, self._out_size
        return Interface(self._function, self._translation, self._arguments, self._results, *sizes)

    def call_one(self, arguments: Sequence[Any]) -> list[np.ndarray]:
        """For a kernel of width 1 without batched arguments."""
        local = self._buffers()
        held, local.last = local.last, [None] * len(arguments)  # in case the copying is interrupted
        for view, place, argument, last in zip(local.views, self._arguments, arguments, held, strict=True):
            if argument is not last or isinstance(argument, np.ndarray):  # only NumPy's arrays can change
                view[...] = -np.asarray(argument, np.int64) if place.dtype.kind == "b" else argument
        local.last = list(arguments)
        self._function(*local.pointers, local.pointers[0], local.result_pointer, 1, 0)
        return [view.astype(place.dtype) for view, place in zip(local.plain_results, self._results, strict=True)]

    def call_many(self, arguments: Sequence[Any], count: int, wanted: Sequence[int]) -> list[np.ndarray]:
        """The `wanted` results of `count` problems. They, and the batched arguments, have that leading axis."""
        local, width = self._buffers(), self.width
        groups = -(-count // width)
        inputs = np.empty((groups, self._in_size, width), np.int64)
        for place, varies, argument in zip(self._arguments, self.batched, arguments, strict=True):
            argument = -np.asarray(argument, np.int64) if place.dtype == BOOL else np.asarray(argument)
            if varies:
                if count % width:  # spare lanes repeat the last problem
                    argument = argument[np.minimum(np.arange(groups * width), count - 1)]
                place.view(inputs, width)[...] = np.moveaxis(argument.reshape(groups, width, *place.shape), 1, -1)
            else:
                place.view(local.workspace, width)[...] = argument[..., None]
        # A group overwrites the unwanted results at the end of the last one's, so they never leave the cache.
        places = [self._results[k] for k in wanted]
        stride = max((place.start + place.size for place in places), default=0)
        written = np.empty((groups * stride + self._out_size, width), np.int64)
        self._function(*local.pointers, inputs.ctypes.data, written.ctypes.data, groups, stride)
        outputs = written[: groups * stride].reshape(groups, stride, width)
        results = (np.moveaxis(place.view(outputs, width), -1, 1).astype(place.dtype, order="C") for place in places)
        return [r.reshape(groups * width, *p.shape)[:count] for r, p in zip(results, places, strict=True)]

    def _translate(self, jaxpr: Any) -> Translation:
        code, width = Deferring(self.width), self.width
        slots = code.allocate(sum(place.size for place in self._arguments))
        with np.errstate(all="ignore"), code.repeat("%groups") as group:
            source = code.row_address(group, self._in_size, "%in")
            size = ("i64", str(8 * width * self._in_size))
            code.lines.append(
                code.call("llvm.memcpy.p0.p0.i64", "void", ("ptr", "%ws"), ("ptr", source), size, ("i1", "0"))
            )
            operands = [slots[p.start : p.start + p.size].reshape(p.shape) for p in self._arguments]
            results = interpret(code, jaxpr, operands)
            target = code.row_address(group, "%stride", "%out")
            for place, nodes in zip(self._results, results, strict=True):
                code.copy(place.start + np.arange(place.size), nodes, place.dtype, into=target)

        text, constants = _module(code), np.zeros((len(code.constant_slots), width), np.int64)
        for words, value in zip(constants, map(code.value, code.constant_slots), strict=True):
            words.view(stored_dtype(value.dtype))[:width] = -int(value) if value.dtype == BOOL else value
        return Translation(
            native=np.frombuffer(beside_chores(compile_text, text), np.uint8),
            slots=np.array(code.slots + code.span),
            instructions=np.array(text.count("\n")),
            constant_slots=np.array(list(code.constant_slots.values()), int),
            constants=constants,
            tables=np.concatenate([np.zeros(0, np.int32), *code.tables]),
        )

    def _buffers(self) -> Any:
        local, width, translation = self._local, self.width, self._translation
        if not hasattr(local, "pointers"):
            size = int(translation.slots) * width
            raw = np.zeros(size + 8, np.int64)
            skip = -raw.ctypes.data % 64 // 8  # so that no vector straddles two cache lines
            local.workspace = raw[skip : skip + size].reshape(-1, width)
            local.workspace[translation.constant_slots] = translation.constants
            if width == 1:
                local.results = np.zeros((self._out_size, 1), np.int64)
                local.result_pointer = local.results.ctypes.data
                local.plain_results = [place.view(local.results, 1)[..., 0] for place in self._results]
                local.views = [place.view(local.workspace, 1)[..., 0] for place in self._arguments]
                local.last = [None] * len(self._arguments)
            local.pointers = (local.workspace.ctypes.data, translation.tables.ctypes.data)
        return local


def _lay_out(variables: Sequence[Any]) -> list[_Place]:
    places, start = [], 0
    for variable in variables:
        places.append(_Place(start, math.prod(shape_of(variable)), shape_of(variable), dtype_of(variable)))
        start += places[-1].size
    return places


def _module(code: Deferring) -> str:
    before, after = [], []
    if host()[0].startswith("x86_64"):
        # Flush subnormal numbers to zero, as XLA does: a settled loop is full of them, and they can be very slow.
        save, restore = (code.call(f"llvm.x86.sse.{name}", "void", ("ptr", "%mode")) for name in ("stmxcsr", "ldmxcsr"))
        before = ["%mode = alloca i32", save, "%old = load i32, ptr %mode", "%new = or i32 %old, 32832"]
        before += ["store i32 %new, ptr %mode", restore]
        after = ["store i32 %old, ptr %mode", restore]
    declarations = "\n".join(sorted(code.declarations))
    parameters = "ptr noalias %ws, ptr noalias %tables, ptr %in, ptr noalias %out, i64 %groups, i64 %stride"
    # A large frame must touch each page of the stack. Windows always does so, and takes this for a function's name.
    probe = "" if "windows" in host()[0] else '"probe-stack"="inline-asm"'
    header = f"define void @kernel({parameters}) nounwind {probe} {{"
    body = in_short_blocks("\n".join(code.lines))
    lines = [declarations, header, *before, *body, *after, "ret void", "}"]
    for name, text in code.functions:
        header = f"define internal void @{name}(ptr noalias %ws, ptr noalias %tables) nounwind {probe} {{"
        lines += [header, *in_short_blocks(text), "ret void", "}"]
    return "\n".join(lines)
