"""Random inputs and comparisons that many tests share."""

import contextlib
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import strategies as st
from scipy import ndimage
from torch.overrides import TorchFunctionMode

from lmm_torch._conditions import raise_late_errors

ROOT = Path(__file__).parents[1]
INF = math.inf
seeds = st.integers(0, 2**31)
forks = pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
inductor = pytest.mark.skipif(
    sys.platform != "linux", reason="Inductor needs a compiler with OpenMP"
)
signals = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def close(actual, expected, tolerance=1e-9):
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


def image(*shape, dtype=torch.float64):
    return torch.rand(shape, dtype=dtype) * 250


def probe(*shape, holes=0.3, dtype=torch.float64):
    """Non-flat, asymmetric and holed, but with its centre."""
    b = torch.rand(shape, dtype=dtype) * 80 - 30
    outside = torch.rand(shape) < holes
    outside[tuple(n // 2 for n in shape)] = False
    return b.masked_fill(outside, -INF)


def sprinkle(tensor, values, share=0.1):
    for value in values:
        tensor = tensor.masked_fill(torch.rand(tensor.shape) < share, value)
    return tensor


def python(*words, cwd=None, **environment):
    """Run a fresh interpreter, and return its stdout."""
    command = [sys.executable, *map(str, words)]
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env=environment, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def draw_shapes(folder, count, size=(40, 52)):
    """Grey background, a red disc of class 1 and a blue box of class 2, in varying light."""
    from lmm_torch import data

    rows, columns = torch.meshgrid(*map(torch.arange, size), indexing="ij")
    colours = torch.tensor([[0.5, 0.5, 0.5], [0.9, 0.3, 0.3], [0.2, 0.3, 0.8]])
    for number in range(count):
        label, (y, x) = torch.zeros(size, dtype=torch.uint8), torch.randint(8, 20, (2,))
        label[torch.hypot(1.0 * rows - y, 1.0 * columns - x) < 7] = 1
        label[y : y + 12, x + 14 : x + 28] = 2
        picture = colours[label.long()].permute(2, 0, 1) * (0.5 + torch.rand(()) / 2)
        picture = (picture + 0.03 * torch.rand(3, *size)) * 255
        label[-3:, :5] = 255
        data.write_image(picture.byte(), folder / f"images/{number}.png")
        data.write_image(label, folder / f"labels/{number}.png")


def with_gradients(operator, f, b, *more, **options):
    """The result, and its gradients for whole-numbered weights, whose sums are exact."""
    f, b = f.clone().requires_grad_(), b.clone().requires_grad_(b.is_floating_point())
    result = operator(f, b, *more, **options)
    weights = (torch.arange(result.numel()) % 7 - 3).view(result.shape).to(result)
    learnt = [x for x in (f, b) if x.requires_grad]
    return result.detach(), *torch.autograd.grad(result, learnt, weights)


def random_map(size, classes=4, smooth=1.5):
    """Blobs of class numbers."""
    scores = ndimage.gaussian_filter(torch.rand(classes, *size).numpy(), (0, *[smooth] * len(size)))
    return torch.from_numpy(scores.argmax(0))


@contextlib.contextmanager
def on_a_device():
    """CPU tensors say that they are not, so that they have values and take a device's path."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.Tensor, "is_cpu", property(lambda tensor: False))
        yield
        with contextlib.suppress(ValueError):
            raise_late_errors()  # Or the next test would get them.


class NoUploads(TorchFunctionMode):
    """Fails on a copy from the host, which a CUDA graph cannot hold."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.is_meta:
            if func in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor):
                given = args[-1] if func is torch.Tensor.new_tensor else args[0]
                assert getattr(given, "is_meta", False), func
            if func is torch.Tensor.to:
                assert args[0].is_meta
            on_host = [x for x in args if isinstance(x, torch.Tensor) and not x.is_meta and x.dim()]
            assert not on_host, func
        return result
