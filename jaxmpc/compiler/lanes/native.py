"""From LLVM text to a function that Python can call, by way of llvmlite."""

import ctypes
import functools
import threading
from typing import Any

import llvmlite.binding as llvm

from jaxmpc.compiler.lanes.code import Unsupported
from jaxmpc.compiler.lanes.symbols import undefined_symbols

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 2)
_LLVM = threading.Lock()


@functools.cache
def host() -> tuple[str, str, str]:
    """The triple, the processor and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not every platform can tell
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def compile_text(text: str) -> bytes:
    """The object file of a module."""
    with _LLVM:
        machine, module = _machine(), llvm.parse_assembly(text)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        # The text is already simplified, so removing dead code is the only pass that pays for its time.
        passes = llvm.create_new_module_pass_manager()
        passes.add_aggressive_dce_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=0)))
        return machine.emit_object(module)


def load_function(native: bytes) -> Any:
    """The function `kernel` of an object file. Calling it releases the GIL."""
    with _LLVM:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        if missing := [name for name in sorted(undefined_symbols(native)) if not llvm.address_of_symbol(name)]:
            raise Unsupported(f"it calls `{missing[0]}`, which this process lacks")
        engine.add_object_file(llvm.ObjectFileRef.from_data(native))
        engine.finalize_object()
        if not (address := engine.get_function_address("kernel")):
            raise RuntimeError("the object file has no kernel")
        function: Any = _SIGNATURE(address)
    function.engine = engine  # which owns the machine code
    return function


def _machine() -> Any:
    triple, processor, features = host()
    return llvm.Target.from_triple(triple).create_target_machine(processor, features, opt=2, jit=True)
