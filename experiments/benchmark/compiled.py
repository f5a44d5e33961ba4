"""Build each kind of Triton kernel for a real target, with no device, and read its machine code.

As a script it takes a target's name, and prints a line for each kernel: its name, its bytes, its
registers, its spilt bytes, and the instructions of its quickest loop for one tap of one output.
Kernels that were defined for the interpreter cannot be compiled, so it needs a process of its own.
"""

import itertools
import math
import re
import subprocess
import sys
import tempfile
from typing import Any
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from lmm_torch._kernels import gpu
from lmm_torch._kernels.terms import Grey, Probe, Rank, Selection
from lmm_torch._kernels.window import Window

TARGETS = {f"sm_{n}": GPUTarget("cuda", n, 32) for n in (75, 80, 90)}
TARGETS["gfx942"] = GPUTarget("hip", "gfx942", 64)
# An image this wide needs 64-bit offsets.
HUGE = 40_000


def launches(dtype: torch.dtype, target: GPUTarget, side: int) -> dict[str, Any]:
    """The kernels, signatures and constants that Triton's own launcher would compile."""
    seen = {}
    backend = make_backend(target)

    def record(function: Any, programs: int, device: Any, *args: Any, **kinds: Any) -> None:
        bind = create_function_from_signature(function.signature, function.params, backend)
        _, specialised, _ = bind(*args, **kinds)
        types = dict(zip(function.arg_names, [kind for kind, _ in specialised], strict=True))
        seen[f"{function.__name__} {specialised}"] = function, types, kinds

    shapes = ((2, 1, 1, side, side), (1,) * 5, ())
    image, bank, temperature = (torch.empty(shape, dtype=dtype, device="meta") for shape in shapes)
    window = Window((1,) * 3, (1,) * 3, (0,) * 3, (0,) * 3)
    selection = Selection.of(image.shape, bank.shape, 3, window, 1)
    probe = Probe(bank)
    with mock.patch.object(gpu.launch, "launch", record):
        for k, M, with_index in itertools.product((1, 2), (math.inf, 256), (False, True)):
            found = gpu.selection.select(image, probe, selection._replace(M=M), Rank(k), with_index)
        for grey in (None, Grey(image, probe, 256)):
            gpu.selection.scatter(image, found.winners, None, grey, selection, (True, True))
        for k in (1, 2):
            _, state = gpu.selection.soften(image, bank, window, Rank(k), 1, temperature)
            gpu.selection.soften_backward(image, image, bank, state, window, 1, temperature)
        gpu.pointwise.logarithm(image, 256, 1)
        gpu.pointwise.hat(image, image, 256)
        gpu.pointwise.compress(image, 16)
        gpu.parabolas.parabola_sources(image[0, 0, 0], image[0, 0, 0, 0])
    return seen


def _dump(binary: bytes, option: str) -> str:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, option, file.name]
        tools = {"NVDISASM_PATH": triton.knobs.nvidia.nvdisasm.path.rpartition("/")[0]}
        return subprocess.run(command, capture_output=True, text=True, check=True, env=tools).stdout


def registers_and_spills(binary: bytes) -> tuple[int, int]:
    found = re.findall(r"(REG|STACK|LOCAL):(\d+)", _dump(binary, "-res-usage"))
    used = {name: int(number) for name, number in found}
    return used["REG"], used["STACK"] + used["LOCAL"]


def instructions_per_tap(binary: bytes) -> float:
    """In the quick sweep's busiest loop. Each term there takes one maximum that keeps NaN."""
    found = re.findall(r"/\*([0-9a-f]{4})\*/\s+([^;]+);", _dump(binary, "-sass"))
    code = {int(place, 16): text for place, text in found}
    loops = []
    for place, text in code.items():
        if (jump := re.search(r"BRA.*0x([0-9a-f]+)", text)) and (start := int(jump[1], 16)) < place:
            body = [line for at, line in code.items() if start <= at <= place]
            terms = sum("FMNMX.NAN" in line for line in body)
            is_innermost = sum("BRA" in line for line in body) == 1
            loops += [(terms, len(body))] * bool(terms and is_innermost)
    terms, length = max(loops, default=(1, 0))
    return length / terms


def main(name: str) -> None:
    target = TARGETS[name]
    for dtype in (torch.float32, torch.float64):
        assert launches(dtype, target, 1) == launches(dtype, target, 32), "compiled per size"
        kernels = launches(dtype, target, 5) | (
            launches(dtype, target, HUGE) if name == "sm_80" else {}
        )
        for function, signature, kinds in kernels.values():
            options = gpu.launch.options(target.backend == "cuda")
            built = triton.compile(ASTSource(function, signature, kinds), target, options)
            binary = built.asm["cubin" if target.backend == "cuda" else "hsaco"]
            usage = registers_and_spills(binary) if target.backend == "cuda" else (0, 0)
            is_quick = name == "sm_80" and function.__name__ == "select" and kinds["BLOCK"] > 128
            per_tap = instructions_per_tap(binary) if is_quick else 0
            print(function.__name__, len(binary), *usage, per_tap, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
