"""Contests for the paths beside the hard dilation: temperature, medians, layouts and others."""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import lmm_torch
from lmm_torch import functional as F
from lmm_torch import lip, models, nn, probes

from .contests import IMAGE, Call, Case, Contest, bind, case_of, fundus, pictures


def _on_the_reference(call: Call) -> Call:
    return lmm_torch.backend("reference")(call)


def _unlike(case: str, make_ours: Any, theirs: Call) -> Contest:
    """Against a peer that computes something else. Ours is checked on the reference back end."""
    return Contest(case, make_ours(), {"": theirs}, theirs, _on_the_reference(make_ours()))


def _soft_cases() -> list[Case]:
    banks = {
        "depthwise, 3": (16, 1, 3, 3),
        "depthwise, 7": (16, 1, 7, 7),
        "mixed, 3": (16, 16, 3, 3),
    }
    return [case_of(name, (8, 16, 64, 64), bank) for name, bank in banks.items()]


def _soft(case: Case) -> Call:
    return bind(partial(case.dilation(math.inf), temperature=4.0), case.f, case.bank, True)


def smorph() -> Iterator[Contest]:
    from morphocore.functional import smorph

    for case in _soft_cases():
        merge = "identity" if case.groups > 1 else "max"
        alpha = torch.ones(case.bank.shape[:2]) / 4
        theirs = partial(smorph, alpha=alpha, channel_merge_mode=merge)
        yield _unlike(
            case.name, partial(_soft, case), bind(theirs, case.f / 250, case.bank / 40, True)
        )


def _with_alpha(f: Tensor, b: Tensor, groups: int, M: float) -> Tensor:
    """``alpha`` hangs on the probe, so that its gradient is taken too."""
    return F.smooth_morphology(f, b, 0.01 + 0 * b[:, 0, 0, 0], groups=groups, M=M)


def _mean_by_unfolding(f: Tensor, b: Tensor, groups: int, M: float) -> Tensor:
    """``_with_alpha`` by its definition, in float64."""
    side = b.shape[-1]
    u, w = (lip.xi(x.double(), M) for x in (f, b))
    inside = torch.nn.functional.unfold(
        torch.ones_like(u[:1, : b.shape[1]]), side, padding=side // 2
    )
    windows = torch.nn.functional.unfold(u, side, padding=side // 2).unflatten(1, (groups, -1))
    means = []
    for output, heights in enumerate(w.flatten(1)):
        terms = windows[:, output * groups // len(w)] + heights[:, None]
        means.append((terms * (0.01 * terms + inside.log()).softmax(1)).sum(1))
    return lip.xi_inverse(torch.stack(means, 1), M).view(f.shape).float()


def smorph_layer(M: float) -> Iterator[Contest]:
    """The peer is classical."""
    from morphocore.functional import smorph

    for case in _soft_cases():
        is_depthwise = case.groups > 1
        alpha = torch.full(case.bank.shape[:2], 0.25, requires_grad=True)
        theirs = partial(
            smorph, alpha=alpha, channel_merge_mode="identity" if is_depthwise else "max"
        )
        ours = partial(_with_alpha, groups=case.groups, M=M)
        peer = bind(theirs, case.f / 250, case.bank / 40, True)
        oracle = bind(partial(_mean_by_unfolding, groups=case.groups, M=M), case.f, case.bank, True)
        yield Contest(case.name, bind(ours, case.f, case.bank, True), {"": peer}, peer, oracle)


def soft_and_hard() -> Iterator[Contest]:
    for case in _soft_cases():
        hard = bind(case.dilation(math.inf), case.f, case.bank, True)
        yield _unlike(case.name, partial(_soft, case), hard)


def photograph() -> Tensor:
    return lip.luminance(fundus()[0]).round()


def spiral(side: int) -> tuple[Tensor, Tensor]:
    """A marker and a mask with one corridor, which winds from the border to the middle."""
    mask = torch.zeros(side, side)
    for near in range(0, side // 2 - 1, 2):
        far = side - 1 - near
        mask[near, max(near - 2, 0) : far] = mask[near:far, far] = 1
        mask[far, near : far + 1] = mask[near + 2 : far, near] = 1
    marker = torch.zeros_like(mask)
    marker[0, 0] = 1
    return marker, mask


def reconstruction() -> Iterator[Contest]:
    import diplib as dip

    dip.SetNumberOfThreads(torch.get_num_threads())
    noise = torch.rand(IMAGE) * 250
    large = torch.rand(1414, 1414) * 250
    seed = torch.zeros_like(large)
    seed[700, 700] = large[700, 700] = 250
    cases = {
        "photograph": (photograph() - 30, photograph()),
        "noise": (noise - 60, noise),
        "2 megapixels, one seed": (seed, large),
        "spiral": spiral(1000),
    }
    for name, pair in cases.items():
        theirs = partial(
            dip.MorphologicalReconstruction, *(dip.Image(x.numpy(), None) for x in pair), 2
        )
        yield Contest(name, partial(F.reconstruction, *pair), {"": theirs})


def opencv_median(side: int, eight_bits: bool) -> Iterator[Contest]:
    import cv2

    cv2.setNumThreads(torch.get_num_threads())
    for name, f in (("photograph", photograph()), ("noise", torch.rand(IMAGE) * 250)):
        f = f.to(torch.uint8) if eight_bits else f
        ours = partial(F.median, f, probes.box(side), padding_mode="replicate")
        yield Contest(name, ours, {"": partial(cv2.medianBlur, f.numpy(), side)})


def diplib_median() -> Iterator[Contest]:
    import diplib as dip

    dip.SetNumberOfThreads(torch.get_num_threads())
    f = torch.rand(IMAGE) * 250
    box = dip.Kernel(31, "rectangular")
    theirs = partial(dip.MedianFilter, dip.Image(f.numpy(), None), box, ["periodic"])
    yield Contest(
        "noise", partial(F.median, f, probes.box(31), padding_mode="circular"), {"": theirs}
    )


def _step(module: torch.nn.Module, x: Tensor, loss: Any = None) -> Call:
    """Forward and backward, on a copy whose first parameter changes at every step."""
    module = copy.deepcopy(module)
    learnt = [x] * x.requires_grad + list(module.parameters())
    upstream = torch.ones_like(module(x))

    def step() -> Any:
        result = module(x)
        top = (result, upstream) if loss is None else (loss(result), None)
        first, *_ = torch.autograd.grad(top[0], learnt, top[1])
        next(module.parameters()).data.mul_(1.0001)
        return result.detach(), first

    return step


def dense() -> Iterator[Contest]:
    layer = nn.MaxPlus(4096, 4096).requires_grad_(False)
    x = torch.rand(8, 4096)
    yield Contest("8 items", partial(layer, x), {"": lambda: (x[:, None] + layer.weight).amax(-1)})


def growth() -> Iterator[tuple[str, list[Call]]]:
    """Pairs of calls, of which the second has ten times the output."""
    x = torch.rand(1, 8, 64, 64)
    layers = (nn.DilationTranspose(8, 8, n, n, groups=8, M=math.inf) for n in (5, 16))
    yield "DilationTranspose, strides of 5 and 16", [partial(each, x) for each in layers]
    yield "thin of one disc", [partial(F.thin, probes.disc(n)) for n in (300, 949)]


def wide_box() -> Iterator[Contest]:
    f = (torch.rand(IMAGE) * 250).requires_grad_()
    upstream = torch.ones_like(f)

    def step(side: int) -> Any:
        result = F.dilation(f, probes.box(side))
        return result.detach(), *torch.autograd.grad(result, f, upstream)

    yield _unlike("image", lambda: partial(step, 63), partial(step, 3))


def logarithmic_backward() -> Iterator[Contest]:
    (case,) = pictures((3,))
    ours, classical = (
        partial(bind, case.dilation(M), case.f, case.bank, True) for M in (256, math.inf)
    )
    yield _unlike(case.name, ours, classical())


def stem() -> Iterator[Contest]:
    net = models.SegmentationNet()
    x = torch.rand(8, 3, 96, 96)
    for weight in net.stem.parameters():
        # A step into training, the probes are no longer flat.
        weight.data += 0.004 * torch.rand_like(weight)
    yield _unlike("8x3x96x96", partial(_step, net.stem, x), _step(net, x))
