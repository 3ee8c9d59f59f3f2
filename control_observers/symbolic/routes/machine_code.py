"""Run a program as machine code, through llvmlite. Nothing is kept on disk."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...numerics.dense import Array
from ..libraries import LOCK, llvm
from ..operations import LIBM
from ..program import Program
from .llvm_text import Writer


class Compiled:
    """A program as a function in memory."""

    def __init__(self, program: Program, streams: Sequence[str]) -> None:
        writer = Writer(program)
        self._buffers = writer.buffers
        self._streams = streams
        with LOCK:
            self._engine, self._run = _compile(writer.text)

    def bind(self, arrays: dict[str, Array]) -> Callable[[int], int]:
        """Do as `Routine.bind`."""
        kept = []
        table = []
        for buffer in self._buffers:
            if buffer.kind == "argument":
                array = arrays[buffer.name]
            else:
                array = np.empty(buffer.size) if buffer.values is None else buffer.values
            moves = buffer.name in self._streams and array.size > buffer.size
            kept.append(array)
            table.append([array.ctypes.data, array.strides[0] if moves else 0])
        kept.append(np.array(table, np.int64))
        run = functools.partial(self._run, kept[-1].ctypes.data)
        run.kept = kept, self._engine  # type: ignore[attr-defined]
        return run


@functools.lru_cache(maxsize=64)
def _compile(text: str) -> tuple[Any, Any]:
    binding = llvm()
    # Where the system forbids executable memory, LLVM says nothing, and the call would crash.
    binding.check_jit_execution()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), opt=1, jit=True
    )
    module = binding.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    # The text is already unrolled or vectorised. It only needs its variables put in registers.
    builder = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options())
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, builder)
    engine = binding.create_mcjit_compiler(module, machine)
    # LLVM would end the process on meeting a function that it cannot find.
    for name in LIBM:
        if f"@{name}(" in text and not binding.address_of_symbol(name):
            raise RuntimeError(f"LLVM cannot find the C library's {name}")
    engine.finalize_object()
    kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
    return engine, kind(engine.get_function_address("run"))
