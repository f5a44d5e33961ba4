"""Fresh processes: what an import loads, the disk cache, other CPUs, and memory."""

import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT, python

import lmm_torch

CALL = (
    "import torch, lmm_torch; "
    "print(lmm_torch.functional.dilation(torch.arange(3.), torch.zeros(3)).tolist())"
)

pytestmark = pytest.mark.slow


def test_import_loads_nothing_heavy():
    heavy = (
        "{'numba', 'scipy', 'skimage', 'torchvision', 'matplotlib', 'lightning', 'torch._dynamo'}"
    )
    loaded = f"print(sorted({heavy} & set(sys.modules)))"
    out = python(
        "-c", f"import sys, lmm_torch; {loaded}; {CALL}; print('torch._dynamo' in sys.modules)"
    )
    assert out.splitlines() == ["[]", "[1.0, 2.0, 2.0]", "False"]


def test_compiled_code_is_cached(tmp_path):
    first, second = (
        python("-c", CALL, NUMBA_CACHE_DIR=tmp_path, NUMBA_DEBUG_CACHE=1) for _ in range(2)
    )
    assert "data saved" in first
    assert "data loaded" in second
    assert "data saved" not in second


def test_no_kind_of_kernel_compiles_twice():
    program = """
import torch
from lmm_torch import functional as F, nn, probes
f = (255 * torch.rand(30, 30)).requires_grad_()
for side in (3, 5, 8, 15):
    F.median(f, probes.box(side)).sum().backward()
F.dilation(f, torch.rand(3, 3), temperature=1.0).sum().backward()
nn.Erosion(16, 16, 3, groups=16)(255 * torch.rand(1, 16, 4, 4)).sum().backward()
F.label(f > 128), F.reconstruction(f / 2, f)
"""
    python("-c", program)
    second = python("-c", program, NUMBA_DEBUG_CACHE=1)
    assert second.count("data loaded") >= 10
    assert "data saved" not in second


def test_an_install_with_nowhere_to_write(tmp_path):
    # Files where the cache folders would go stop even root, which permissions would not.
    package = Path(lmm_torch.__file__).parent
    shutil.copytree(package, tmp_path / "lmm_torch", ignore=shutil.ignore_patterns("__pycache__"))
    blocked = tmp_path / "lmm_torch/_kernels/cpu/__pycache__"
    blocked.touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    out = python(
        "-W",
        "error::UserWarning",
        "-c",
        f"{CALL}; print(lmm_torch.__file__)",
        cwd=tmp_path,
        **places,
    )
    assert out.splitlines() == ["[1.0, 2.0, 2.0]", str(tmp_path / "lmm_torch/__init__.py")]


def test_kernels_on_a_cpu_without_avx(tmp_path):
    tests = ROOT / "tests"
    out = python(
        *("-m", "pytest", "-q", "-p", "no:cacheprovider", tests / "kernels/test_fast_paths.py"),
        f"{tests / 'vessels/test_vessels.py'}::test_fused_vesselness_is_the_reference_one",
        NUMBA_CPU_NAME="generic",
        NUMBA_CACHE_DIR=tmp_path,
        ATEN_CPU_CAPABILITY="default",
    )
    assert " passed" in out


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("backend", "side"), [("cpu", 1024), ("reference", 192)])
def test_memory_with_a_huge_probe(backend, side):
    # Unfolded, even the smaller image would take 4 GB. The benchmark runs both at full size.
    script = ROOT / "experiments/benchmark/fresh.py"
    _, megabytes = map(float, python(script, "dilate", backend, 3, side, 99).split())
    assert megabytes < 1000


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_bare_fork_after_threads_have_run():
    program = """
import os, signal, torch
from lmm_torch import functional as F
torch.set_num_threads(2)
f, b = 255 * torch.rand(400, 400), torch.rand(5, 5)
expected = F.dilation(f, b).numpy()
if not os.fork():
    signal.alarm(60)
    os._exit(int((F.dilation(f, b).numpy() != expected).any()))
print(os.wait()[1])
"""
    assert python("-c", program) == "0\n"


def test_a_truncated_cache_is_compiled_again(tmp_path):
    python("-c", CALL, NUMBA_CACHE_DIR=tmp_path)
    for suffix in ("nbc", "nbi"):
        for path in tmp_path.rglob(f"*.{suffix}"):
            path.write_bytes(path.read_bytes()[:40])
        out = python("-c", CALL, NUMBA_CACHE_DIR=tmp_path, NUMBA_DEBUG_CACHE=1)
        assert "data saved" in out
        assert out.endswith("[1.0, 2.0, 2.0]\n")


def test_with_numba_switched_off():
    assert python("-c", CALL, NUMBA_DISABLE_JIT=1) == "[1.0, 2.0, 2.0]\n"


def test_a_thread_that_outlives_the_main_one():
    program = """
import threading, torch
from lmm_torch import functional as F
from lmm_torch._kernels.cpu import launch
launch._openmp = None
def late():
    threading.main_thread().join()
    torch.set_num_threads(2)
    print(F.dilation(torch.ones(400, 400), torch.zeros(5, 5), M=float("inf")).mean().item())
F.dilation(torch.ones(4, 4), torch.zeros(5, 5), M=float("inf"))
threading.Thread(target=late).start()
"""
    assert python("-c", program) == "1.0\n"


def test_the_help_loads_no_torch_but_an_import_registers_the_operators():
    program = """
import contextlib, sys
from lmm_torch.cli import main
for words in (["--help"], ["segment", "--help"], ["fit", "--help"]):
    with contextlib.suppress(SystemExit):
        main(words)
print("torch" in sys.modules)
import torch
print(torch.ops.lmm_torch.select)
"""
    assert python("-c", program).splitlines()[-2:] == ["False", "lmm_torch.select"]


def test_a_command_says_when_it_compiles(folder, tmp_path):
    program = "import sys; sys.stderr = sys.stdout; from lmm_torch.cli import main; main()"
    words = (
        "apply",
        "erosion",
        folder / "images/a.png",
        "--probe",
        "box:3",
        "--out",
        tmp_path / "x.png",
    )
    outs = [python("-c", program, *words, NUMBA_CACHE_DIR=tmp_path) for _ in range(2)]
    assert [out.count("Compiling") for out in outs] == [1, 0]
