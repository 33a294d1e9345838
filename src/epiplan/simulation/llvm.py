"""Machine code from LLVM IR, by llvmlite. Every caller has a slower way to fall back on."""

import os
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

_compiling = threading.Lock()


def compiled_or_none(module: Callable[[], str], signature: Any) -> Callable[..., None] | None:
    """The function `loop` of the IR that `module` writes, with a ctypes `signature`; None if it cannot be had."""
    if os.environ.get("EPIPLAN_NO_JIT"):
        return None
    try:
        with _compiling:
            engine = _engine(module())
            function = signature(engine.get_function_address("loop"))
    except (ImportError, OSError, RuntimeError):  # no llvmlite, no executable memory, or an operation that is lacking
        return None
    function.engine = engine  # which owns the code
    return function


@lru_cache(maxsize=32)
def _engine(text: str) -> Any:
    """The IR is already in its final form, so LLVM's optimisation passes would only add to the time."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_default_triple().create_target_machine(llvm.get_host_cpu_name(), features, opt=1)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
    engine.finalize_object()
    return engine
