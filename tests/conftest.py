import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

import lmm_torch

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    # Cases are drawn from seeds, which do not shrink.
    phases=[Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")
# Tests run side by side, and spinning threads would starve each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)
os.environ["NO_ALBUMENTATIONS_UPDATE"] = "1"


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="cuda runs the Triton kernels on a real GPU")


def pytest_configure(config):
    if config.getoption("--device") == "cpu":
        os.environ["TRITON_INTERPRET"] = "1"
    if sys.platform == "darwin" and config.getoption("--device") != "mps":
        from lightning.pytorch.accelerators import MPSAccelerator

        # Lightning would pick it, also on a virtual Mac where nothing can be allocated on it.
        MPSAccelerator.is_available = staticmethod(lambda: False)


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "reference"])
def backend(request):
    with lmm_torch.backend(request.param):
        yield request.param


@pytest.fixture
def threads():
    """``torch.set_num_threads``, undone afterwards."""
    yield torch.set_num_threads
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("LMM_TORCH_DATA"):
        pytest.skip("set LMM_TORCH_DATA to a folder of real data")
    return Path(os.environ["LMM_TORCH_DATA"])


@pytest.fixture
def run(capsys):
    """Run the command in this process: its status, its stdout, and its messages on stderr."""
    from lmm_torch.cli import main

    def call(*words):
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        lines = err.replace("\r", "\n").splitlines()
        return status, out, [line for line in lines if line.startswith("lmm-torch:")]

    return call


@pytest.fixture
def folder(tmp_path, request):
    """A plain dataset of three drawn pictures named a, b and c, by default 200 pixels wide."""
    from lmm_torch import data

    root, pictures = tmp_path / "set", data.SyntheticVessels(3, getattr(request, "param", 200))
    for name, (image, target) in zip("abc", pictures, strict=False):
        data.write_image(image, root / "images" / f"{name}.png")
        data.write_image(target["label"], root / "labels" / f"{name}.png")
        data.write_image(target["fov"], root / "masks" / f"{name}.png")
    return root


@pytest.fixture
def shapes(tmp_path):
    """A drawn set of three classes: ``train/`` and ``val/``, with 255 to ignore in a corner."""
    from support import draw_shapes

    draw_shapes(tmp_path / "shapes/train", 6)
    draw_shapes(tmp_path / "shapes/val", 2)
    return tmp_path / "shapes"
