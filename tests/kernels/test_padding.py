"""The CPU's padding against NumPy's, and its gradient against a count."""

import numpy as np
import pytest
import torch

from lmm_torch._kernels.border import folded_out
from lmm_torch._kernels.window import Window

IN_NUMPY = {"replicate": "edge", "reflect": "reflect", "circular": "wrap"}


@pytest.mark.parametrize("mode", IN_NUMPY)
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last_3d])
@pytest.mark.parametrize(
    ("shape", "before", "after"),
    [
        ((2, 19, 1, 50, 37), (0, 1, 1), (0, 1, 1)),
        ((3, 2, 3, 1, 2), (4, 2, 0), (1, 0, 7)),
        ((1, 1, 1, 4, 40), (0, 0, 0), (0, 0, 0)),
    ],
)
def test_pixels_and_gradients(mode, layout, shape, before, after):
    image = torch.randn(shape).contiguous(memory_format=layout).requires_grad_()
    found = folded_out(image, Window((1, 1, 1), (1, 1, 1), before, after), mode)
    margins = [(0, 0), (0, 0), *zip(before, after, strict=True)]
    sources = np.pad(np.arange(image.numel()).reshape(shape), margins, IN_NUMPY[mode])
    assert found.equal(image.flatten()[sources])
    upstream = torch.randint_like(found, 9)
    expected = np.bincount(sources.ravel(), upstream.flatten().numpy())
    assert torch.autograd.grad(found, image, upstream)[0].flatten().tolist() == expected.tolist()
