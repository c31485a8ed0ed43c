"""The single env's step as cached machine code that loads without importing numba.

Importing numba and reading its cache takes several times as long as importing Gymnasium, and every
worker of a `SubprocVecEnv` would pay it. So numba compiles the kernel once, and llvmlite alone loads it.
numba's own cache would be plainer, but cannot be read without importing numba. If this code does not stand
alone under some later numba, `load_step` falls back to numba's function.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

SYMBOL = "safe_acrobot_step"
HERE = Path(__file__).parent


def _numba_function() -> Any:
    import numba

    from safe_acrobot.acrobot import physics

    signature = numba.void(numba.types.CPointer(numba.float64), numba.types.CPointer(numba.float32))
    return numba.cfunc(signature, **physics.OPTIONS)(physics.step_one)


def _compile(machine: llvm.TargetMachine) -> bytes:
    function = _numba_function()
    module = llvm.parse_assembly(function.inspect_llvm())
    module.get_function(function.native_name).name = SYMBOL
    # With everything else private, the optimiser drops numba's error reporting, which needs its runtime.
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != SYMBOL:
            value.linkage = "internal"
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    builder.getModulePassManager().run(module, builder)
    if any(f.is_declaration and not f.name.startswith("llvm.") for f in module.functions):
        return b""
    return bytes(machine.emit_object(module))


def _cached_code(machine: llvm.TargetMachine, target: str) -> bytes:
    sources = b"".join((HERE / name).read_bytes() for name in ("physics.py", "task.py", "machine_code.py"))
    name = f"step-{hashlib.sha256(sources + target.encode()).hexdigest()[:24]}.o"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folders = [HERE / "__pycache__", Path(home) / "safe-acrobot"]
    for folder in folders:
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return stored[32:]
    code = _compile(machine)
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(hashlib.sha256(code).digest() + code)
            break
    return code


@functools.cache
def load_step() -> Callable[[int, int], None]:
    """`physics.step_one` as a C function of two addresses."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu = llvm.get_host_cpu_name()
    features = llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(cpu, features, opt=3, codemodel="jitdefault", jit=True)
    code = _cached_code(machine, f"{llvmlite.__version__} {target.triple} {cpu} {features}")
    if code:
        owner = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        owner.add_object_file(llvm.ObjectFileRef.from_data(code))
        owner.finalize_object()
        address = owner.get_function_address(SYMBOL)
    else:  # this numba's output does not stand alone
        owner = _numba_function()
        address = owner.address
    step = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(address)
    step.owner = owner  # type: ignore[attr-defined]  # keeps the code in memory
    return step
