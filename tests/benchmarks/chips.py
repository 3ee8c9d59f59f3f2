"""Build a program for two microcontrollers, and run it on an emulated Cortex-M4F.

A program defines ``set_up()``, ``step(y, u)`` for two arrays of floats, and a pointer ``result``.
"""

import bisect
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import unicorn
from unicorn import arm_const

UNUSED_CODE_DROPPED = ["-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]
CORTEX = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-fno-math-errno"]
#: The emulator calls the functions itself, so there is no start-up code and no main.
BARE = ["-nostartfiles", "--specs=nano.specs", "-Wl,--entry=step,-u,set_up,-u,result"]
AVR_MAIN = "float y[8], u[8];\nint main(void) { set_up(); for (;;) step(y, u); }\n"

#: The emulator's memory: the linker's first address, the two arguments, and the stack's ends.
IMAGE = 0x8000
READINGS = 0x180000
INPUTS = 0x181000
STACK_LIMIT = 0x182000
STACK_TOP = 0x1C0000
#: A call returns to this address, at which the emulator stops.
RETURN = 0x200
#: The stack is filled with this byte, so that its deepest use shows.
PAINT = b"\xcd"


class Cost(NamedTuple):
    """The median instructions of a step, the bytes of flash and of stack, and the last result."""

    instructions: int
    flash: int
    stack: int
    result: np.ndarray


def output_of(*command):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE).stdout


def flash_of(size_tool, program):
    """Return the bytes of code and of initial data."""
    code, data = output_of(size_tool, program).splitlines()[1].split()[:2]
    return int(code) + int(data)


def avr_flash(source):
    """Return the flash that a program takes on an Arduino Mega, which has room for any of these."""
    with tempfile.TemporaryDirectory() as folder:
        main = Path(folder, "main.c")
        main.write_text(source + AVR_MAIN)
        program = main.with_suffix(".elf")
        flags = ["-mmcu=atmega2560", "-std=c99", "-Os", *UNUSED_CODE_DROPPED]
        output_of("avr-gcc", *flags, main, "-lm", "-o", program)
        return flash_of("avr-size", program)


class Cortex:
    """An emulated Cortex-M4F, with a program loaded."""

    def __init__(self, source, flags):
        with tempfile.TemporaryDirectory() as folder:
            main = Path(folder, "main.c")
            main.write_text(source)
            program = main.with_suffix(".elf")
            image = main.with_suffix(".bin")
            flags = [*CORTEX, *BARE, *UNUSED_CODE_DROPPED, *flags]
            output_of("arm-none-eabi-gcc", *flags, main, "-lm", "-o", program)
            output_of("arm-none-eabi-objcopy", "-O", "binary", program, image)
            self.flash = flash_of("arm-none-eabi-size", program)
            symbols = re.findall(r"(\w+) \w (\w+)\n", output_of("arm-none-eabi-nm", program))
            listing = output_of("arm-none-eabi-objdump", "-d", program)
            contents = image.read_bytes()
        self.addresses = {name: int(address, 16) for address, name in symbols}
        self.starts = sorted(int(at, 16) for at in re.findall(r"^ +(\w+):\t", listing, re.M))
        self.executed = 0
        self.cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        self.cpu.ctl_set_cpu_model(arm_const.UC_CPU_ARM_CORTEX_M4)
        self.cpu.mem_map(0, STACK_TOP)
        self.cpu.mem_write(IMAGE, contents)
        self.cpu.mem_write(STACK_LIMIT, PAINT * (STACK_TOP - STACK_LIMIT))
        self.cpu.hook_add(unicorn.UC_HOOK_BLOCK, self.count_block)

    def count_block(self, cpu, address, size, data):
        first = bisect.bisect_left(self.starts, address)
        self.executed += bisect.bisect_left(self.starts, address + size, first) - first

    def call(self, function, y=(), u=()):
        """Return the number of instructions that a call takes."""
        self.cpu.mem_write(READINGS, np.float32(y).tobytes())
        self.cpu.mem_write(INPUTS, np.float32(u).tobytes())
        self.cpu.reg_write(arm_const.UC_ARM_REG_R0, READINGS)
        self.cpu.reg_write(arm_const.UC_ARM_REG_R1, INPUTS)
        self.cpu.reg_write(arm_const.UC_ARM_REG_SP, STACK_TOP)
        # The lowest bit of an address selects the Thumb instructions.
        self.cpu.reg_write(arm_const.UC_ARM_REG_LR, RETURN + 1)
        self.executed = 0
        self.cpu.emu_start(self.addresses[function] | 1, RETURN)
        return self.executed

    def stack(self):
        """Return the most bytes of stack that any call has used."""
        return len(self.cpu.mem_read(STACK_LIMIT, STACK_TOP - STACK_LIMIT).lstrip(PAINT))

    def result(self, size):
        pointer = int.from_bytes(self.cpu.mem_read(self.addresses["result"], 4), "little")
        return np.frombuffer(self.cpu.mem_read(pointer, 4 * size), np.float32)


def cortex_cost(source, samples, size, *flags):
    """Take a step for each ``(y, u)``. The result has ``size`` entries."""
    chip = Cortex(source, flags)
    chip.call("set_up")
    counts = [chip.call("step", y, u) for y, u in samples]
    return Cost(int(np.median(counts)), chip.flash, chip.stack(), chip.result(size))
