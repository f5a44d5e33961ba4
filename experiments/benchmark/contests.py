"""The benchmark's rows: for each, our call and a peer's on the same data, through public APIs."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import skimage.data
import skimage.filters
import torch
from scipy import ndimage
from torch import Tensor

from lmm_torch import functional as F
from lmm_torch import lip, probes, vessels

Call = Callable[[], Any]
Operator = Callable[[Tensor, Tensor], Tensor]
IMAGE = (584, 565)


class Contest(NamedTuple):
    """The fastest of ``theirs`` counts. Each must give what ``expected`` does, by default ours.

    Where the peer computes something else, ``oracle`` gives what ours must.
    """

    case: str
    ours: Call
    theirs: dict[str, Call]
    expected: Call | None = None
    oracle: Call | None = None
    is_checked: bool = True


class Case(NamedTuple):
    name: str
    f: Tensor
    bank: Tensor

    @property
    def groups(self) -> int:
        return self.f.shape[1] // self.bank.shape[1]

    @property
    def taps(self) -> int:
        return self.f.numel() // self.f.shape[1] * self.bank.numel()

    def dilation(self, M: float) -> Operator:
        return partial(F.dilation, M=M, groups=self.groups)


def case_of(name: str, image: tuple[int, ...], bank: tuple[int, ...]) -> Case:
    return Case(name, torch.rand(image) * 250, torch.rand(bank) * 40)


def pictures(widths: tuple[int, ...] = (3, 7, 15, 33)) -> list[Case]:
    return [case_of(f"image, {n}", (1, 1, *IMAGE), (1, 1, n, n)) for n in widths]


def depthwise() -> list[Case]:
    return [case_of(f"depthwise, {n}", (8, 16, 128, 128), (16, 1, n, n)) for n in (3, 7)]


def planar() -> list[Case]:
    return [*pictures(), *depthwise(), case_of("mixed, 3", (8, 16, 64, 64), (16, 16, 3, 3))]


def volume() -> Case:
    return case_of("volume, 5", (1, 1, 64, 96, 96), (1, 1, 5, 5, 5))


def bind(operator: Operator, f: Tensor, b: Tensor, backward: bool) -> Call:
    if not backward:
        return partial(operator, f, b)
    f = f.clone().requires_grad_()
    b = b.clone().requires_grad_()
    upstream = torch.ones_like(f)

    def step() -> Any:
        result = operator(f, b)
        to_image, to_probe = torch.autograd.grad(result, (f, b), upstream)
        # As in training, no step sees the probe of the step before.
        b.data.view(-1)[b.numel() // 2] += 1e-3
        return result.detach(), to_image, to_probe.sum()

    return step


def morphocore(backward: bool) -> Iterator[Contest]:
    from morphocore.functional import dilation

    for case in planar():
        merge = "identity" if case.groups > 1 else "max"
        theirs = partial(
            dilation, channel_merge_mode=merge, padding_mode="geodesic", save_indices=backward
        )
        ours = case.dilation(math.inf)
        # Its documented formula does not reflect the probe, but its kernels may.
        reflects = torch.allclose(theirs(case.f, case.bank), ours(case.f, case.bank))
        yield Contest(
            case.name,
            bind(ours, case.f, case.bank, backward),
            {"": bind(theirs, case.f, case.bank if reflects else case.bank.flip(2, 3), backward)},
        )


def morphocore_in_xi() -> Iterator[Contest]:
    from morphocore.functional import dilation

    def theirs(merge: str, f: Tensor, b: Tensor) -> Tensor:
        u, w = (-256 * (1 - x / 256).log() for x in (f, b))
        found = dilation(
            u, w, channel_merge_mode=merge, padding_mode="geodesic", save_indices=False
        )
        return 256 - 256 * (found / -256).exp()

    for case in planar():
        ours = partial(case.dilation(256), case.f, case.bank)
        calls = [
            partial(theirs, "identity" if case.groups > 1 else "max", case.f, b)
            for b in (case.bank, case.bank.flip(2, 3))
        ]
        reflects = torch.allclose(calls[0](), ours(), atol=1e-3)
        yield Contest(case.name, ours, {"": calls[0] if reflects else calls[1]})


def _kornia_in_xi(engine: str, f: Tensor, b: Tensor) -> Tensor:
    from kornia.morphology import dilation

    # log and exp, since log1p and expm1 can be much slower.
    u, w = (-256 * (1 - x / 256).log() for x in (f, b))
    return 256 - 256 * (dilation(u, torch.ones_like(w), w, engine=engine) / -256).exp()


def kornia(backward: bool, device: str = "cpu") -> Iterator[Contest]:
    """kornia has one 2-D probe for all channels, so it sits out the mixed and the 3-D case."""
    for case in [*pictures(), *depthwise()]:
        f = case.f.to(device)
        b = case.bank[0, 0].to(device)
        # The convolution engine's work grows with the square of the area: minutes at 33.
        engines = ["unfold", "shift"]
        if len(b) <= 15:
            engines.append("convolution")
        theirs = {name: bind(partial(_kornia_in_xi, name), f, b, backward) for name in engines}
        yield Contest(case.name, bind(F.dilation, f, b, backward), theirs)


def our_classical() -> Iterator[Contest]:
    for case in [*planar(), volume()]:
        ours, classical = (partial(case.dilation(M), case.f, case.bank) for M in (256, math.inf))
        yield Contest(case.name, ours, {"": classical}, classical)


def _unfold_and_kthvalue(f: Tensor, bank: Tensor, k: int) -> Tensor:
    width = bank.shape[-1]
    padded = torch.nn.functional.pad(f, (width // 2,) * 4, "replicate")
    patches = padded.unfold(2, width, 1).unfold(3, width, 1)
    return (patches - bank[:, 0, None, None]).flatten(-2).kthvalue(k).values


def kthvalue() -> Iterator[Contest]:
    for case in [*pictures(), *depthwise()]:
        k = max(round(case.bank[0].numel() / 10), 1)
        options: dict[str, Any] = {
            "M": math.inf,
            "groups": case.groups,
            "padding_mode": "replicate",
        }
        ours = partial(F.rank_min, case.f, case.bank, k, **options)
        yield Contest(case.name, ours, {"": partial(_unfold_and_kthvalue, case.f, case.bank, k)})


def scipy_rank() -> Iterator[Contest]:
    f = torch.rand(IMAGE) * 250
    for n in (3, 7, 15):
        for name, k in (("k=2", 2), ("median", n * n // 2 + 1)):
            ours = partial(F.rank_min, f, probes.box(n), k, padding_mode="replicate")
            theirs = partial(ndimage.rank_filter, f.numpy(), k - 1, n, mode="nearest")
            yield Contest(f"{name}, {n}", ours, {"": theirs})


def opencv(shape: str) -> Iterator[Contest]:
    import cv2

    cv2.setNumThreads(torch.get_num_threads())
    f = torch.rand(IMAGE) * 250
    for n in (15, 33):
        b = probes.disc(n // 2) if shape == "disc" else probes.box(n)
        theirs = partial(cv2.dilate, f.numpy(), b.to(torch.uint8).numpy())
        yield Contest(f"image, {n}", partial(F.dilation, f, b), {"": theirs})


def diplib() -> Iterator[Contest]:
    import diplib as dip

    dip.SetNumberOfThreads(torch.get_num_threads())
    for case in [*pictures(), volume()]:
        f = case.f[0, 0]
        b = case.bank[0, 0]
        # DIPlib does not reflect its probe either.
        image, element = (dip.Image(x.numpy(), None) for x in (f, probes.reflect(b)))
        theirs = partial(dip.Dilation, image, dip.SE(element))
        yield Contest(case.name, partial(F.dilation, f, b, M=math.inf), {"": theirs})


def fundus() -> tuple[Tensor, Tensor]:
    """A photograph of DRIVE's size, with a field of view as wide as DRIVE's."""
    retina = torch.from_numpy(skimage.data.retina()).permute(2, 0, 1)
    small = torch.nn.functional.interpolate(retina[None], 543, mode="bilinear", antialias=True)[0]
    image = torch.nn.functional.pad(small, (11, 11, 20, 21)).contiguous()
    return image, vessels.estimate_fov(image)


def frangi(image: Tensor, fov: Tensor) -> Iterator[Contest]:
    """The two filters differ by design, so there is no agreement to check."""
    theirs = partial(skimage.filters.frangi, (lip.luminance(image) / 255).numpy(), (1, 2, 3))
    yield Contest(
        "image", partial(vessels.ProbeSegmenter().vesselness, image, fov), {"": theirs}, theirs
    )
