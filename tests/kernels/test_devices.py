"""What must hold on a GPU, as far as meta tensors and a stand-in for a device can show it."""

import pytest
import torch
from support import INF, NoUploads, close, image, on_a_device
from torch.utils._python_dispatch import TorchDispatchMode

import lmm_torch
from lmm_torch import functional as F
from lmm_torch import light, lip, models, nn, probes, vessels
from lmm_torch._kernels import primitives
from lmm_torch._kernels.terms import Grey, Probe, Rank, Selection
from lmm_torch._kernels.window import Window

NAN = float("nan")
SHAPES = {
    **dict.fromkeys(["box", "disc", "ball", "diamond", "line", "vessel"], (3,)),
    **dict.fromkeys(["hemisphere", "paraboloid", "gaussian"], (2,)),
    "ring": (1, 2),
    "gaussian_with_ring": (1, 3, 4),
}


class Forbidding(TorchDispatchMode):
    """Fails on what CUDA cannot survive or MPS cannot do."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if any(getattr(x, "is_meta", False) for x in (result, *args)):
            assert "assert" not in str(func)
            assert "topk" not in str(func) or args[0].dim() <= 4
            assert getattr(result, "dtype", None) != torch.float64, func
        return result


@pytest.fixture
def elsewhere():
    with on_a_device():
        yield


@pytest.mark.usefixtures("elsewhere")
@pytest.mark.parametrize("b", [torch.zeros(3), probes.box([3])])
@pytest.mark.parametrize(("operator", "reach"), [(F.dilation, 1), (F.median, 1), (F.opening, 2)])
def test_out_of_range_gives_nan_where_it_reaches(operator, reach, b):
    f = torch.full((9,), 7.0).index_fill(0, torch.tensor(4), 300)
    close(operator(f, b), [NAN if abs(x - 4) <= reach else 7 for x in range(9)], 1e-4)
    with lmm_torch.strict_checks(), pytest.raises(ValueError, match="300"):
        operator(f, b)


@pytest.mark.usefixtures("elsewhere")
def test_arithmetic_out_of_range_gives_nan():
    close(lip.add(torch.tensor([0.0, 300]), 128), [128, NAN])
    close(lip.from_image(torch.tensor([0.0, 9])), [255, NAN])
    f = torch.tensor([-1.0, 5, 5])
    close(F.multiplicative_asplund_distance(f, probes.box([1])), [NAN, 0, 0])


def test_nothing_asserts_waits_or_needs_float64():
    with Forbidding(), torch.device("meta"):
        for net in (models.MorphologicalNet(), models.SegmentationNet(regional=True)):
            net(torch.empty(2, 3, 40, 40)).sum().backward()
        for layer in (nn.Median(2, 2, 3), nn.AsplundDistance(2, 2, 3, 0.8, temperature=1.0)):
            assert layer(torch.empty(1, 2, 5, 5)).is_meta
        assert light.Relight(local=True)(torch.empty(1, 3, 9, 9)).is_meta


@pytest.mark.parametrize("name", SHAPES)
def test_probes_take_a_device(name):
    with Forbidding():
        made = getattr(probes, name)(*SHAPES[name], device="meta")
        with torch.device("meta"):
            default = getattr(probes, name)(*SHAPES[name])
    assert all(
        b.is_meta for each in (made, default) for b in (each if name == "vessel" else [each])
    )


def test_one_operand_may_be_on_the_cpu():
    far, near = torch.empty(4, 4, device="meta"), image(4, 4).float()
    assert F.asplund_metric(far, near).is_meta
    assert F.asplund_metric(near, far).is_meta
    assert probes.from_image(far, near > 50).is_meta


def test_a_segmenter_takes_its_tiles_to_the_net():
    seen, segmenter = [], vessels.NetSegmenter(flips=False).to("meta")
    segmenter.net.register_forward_hook(
        lambda net, inputs, logits: seen.append(inputs[0].device.type) or torch.ones(logits.shape)
    )
    assert segmenter(torch.rand(3, 30, 30), torch.ones(30, 30)).mask.all()
    assert seen == ["meta"]


@pytest.mark.parametrize("rank", [Rank(), Rank(3), Rank(5, None, 500_000_000)], ids=str)
def test_the_reference_path_never_reads_a_device(rank):
    # Meta tensors have no values and are not on the CPU, so a host sync or a stray tensor raises.
    f, bank = torch.empty(2, 2, 1, 5, 6, device="meta"), torch.empty(4, 1, 1, 3, 3, device="meta")
    window, temperature = Window.centred((3, 3)), f.new_ones(())
    for M, grey in ((INF, None), (256, Grey(f, Probe(bank), 256))):
        selection = Selection.of(f.shape, bank.shape, 3, window, -1)._replace(M=M)
        values, index, *_ = primitives.select(f, Probe(bank), selection, rank, True)
        assert primitives.scatter(values, index, None, grey, selection, (True, True))[0].is_meta
    _, state = primitives.soften(f, bank, window, rank, 1, temperature)
    to_bank = primitives.soften_backward(values, f, bank, state, window, 1, temperature)[1]
    assert to_bank.shape == bank.shape


def test_an_upload_is_noticed():
    with NoUploads(), pytest.raises(AssertionError):
        probes.hemisphere(2, device="meta")


@pytest.mark.usefixtures("elsewhere")
def test_a_layer_gives_nan_for_an_image_and_then_the_error():
    layer = nn.TopHat(1, 1, 3)
    picture = torch.rand(1, 1, 5, 5)
    assert layer(picture).isnan().all()
    with pytest.raises(ValueError, match="ToLIP"):
        layer(picture)
    assert layer(255 * picture).isfinite().all()
    assert layer(picture).isfinite().all()  # A page may be nearly white.
