"""Layers under compile, export, ONNX and torch.fx."""

import io
import math

import onnxruntime
import pytest
import torch
from support import INF, close, image, inductor, probe

from lmm_torch import functional as F
from lmm_torch import models, nn, probes
from lmm_torch._kernels.dispatch import ops

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning"),
]
AUTO = torch.export.Dim.DYNAMIC


def model():
    return torch.nn.Sequential(
        nn.ToLIP(),
        nn.Dilation(2, 4, (2, 3), support=torch.tensor([True, False, True])),
        nn.RankMin(4, 4, 3, 5, groups=2, padding_mode="reflect"),
        nn.TopHat(4, 4, 3, stride=2),
        nn.AsplundDistance(4, 2, 3, 0.8, groups=2),
        nn.FromLIP(),
    )


def outputs_and_gradients(net, parameters, x):
    y = net(x)
    return y, *torch.autograd.grad(y.square().sum(), [x, *parameters])


def agree(traced, net, x, tolerance=1e-7):
    x = x.requires_grad_()
    results = (outputs_and_gradients(n, list(n.parameters()), x) for n in (traced, net))
    for pair in zip(*results, strict=True):
        close(*pair, tolerance)


@inductor
def test_compile_with_backward_and_changing_sizes():
    net = model().double()
    compiled = torch.compile(net, fullgraph=True)
    agree(compiled, net, torch.rand(2, 2, 10, 12).double())
    agree(compiled, net, torch.rand(2, 2, 13, 17).double())
    with torch.compiler.set_stance("fail_on_recompile"):
        agree(compiled, net, torch.rand(2, 2, 21, 15).double())


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.BumpDetector(2, 2, 3, 2),
        lambda: nn.Quantile(2, 2, 3, 0.3),
        lambda: nn.OpeningDifference(2, 2, 3, learn_support=True),
        lambda: nn.parametrizations.oriented_ridge(nn.Gradient(2, 2, 3, M=INF), 2),
    ],
)
def test_other_layers_compile(make):
    torch.compiler.reset()
    layer = make().double()
    agree(
        torch.compile(layer, fullgraph=True, dynamic=True, backend="aot_eager"),
        layer,
        image(2, 2, 8, 9),
    )


def test_a_compiled_layer_anneals():
    torch.compiler.reset()
    layer = nn.Erosion(1, 1, 3).double()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for step in range(13):
        nn.anneal_temperature(layer, step / 12, 20, 1)
        agree(compiled, layer, image(1, 1, 5, 5))


@inductor
def test_compiled_functions_assert_the_range():
    compiled = torch.compile(lambda f, b: F.opening(f, b), fullgraph=True)
    f, b = image(300, 300), probe(3, 3)
    close(compiled(f, b), F.opening(f, b))
    with pytest.raises(RuntimeError, match="above M"):
        compiled(f + 50, b)


@pytest.mark.parametrize("strict", [False, True])
def test_export_saves_loads_and_trains(strict):
    net, buffer = model().double(), io.BytesIO()
    example, shapes = (torch.rand(2, 2, 12, 14).double(),), ({0: AUTO, 2: AUTO, 3: AUTO},)
    torch.export.save(
        torch.export.export(net, example, dynamic_shapes=shapes, strict=strict), buffer
    )
    agree(torch.export.load(buffer).module(), net, torch.rand(3, 2, 15, 11).double())


@pytest.mark.parametrize("learnable", [True, False])
def test_an_exported_program_refuses_jvp(learnable):
    x = image(1, 1, 5, 5)
    program = torch.export.export(nn.Dilation.from_probe(probe(3, 3), learnable=learnable), (x,))
    with pytest.raises(NotImplementedError, match="no jvp"):
        torch.func.jvp(program.module(), (x,), (x,))


@pytest.mark.parametrize("temperature", [0, 2.0])
def test_compiled_per_sample_gradients(temperature):
    f, b = image(3, 5, 6), probe(3, 3)
    loss = torch.func.grad(lambda b, f: F.rank_min(f, b, 2, temperature=temperature).sum())
    per_sample = torch.vmap(loss, (None, 0))
    torch.compiler.reset()
    close(torch.compile(per_sample, fullgraph=True, backend="aot_eager")(b, f), per_sample(b, f))


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@inductor
def test_compiled_depthwise_layers_keep_their_memory_format(layout):
    net = torch.nn.Sequential(
        nn.Dilation(20, 20, 3, groups=20, M=INF), nn.Erosion(20, 20, 3, 2, groups=20, M=256)
    ).double()
    torch.compiler.reset()
    compiled = torch.compile(net, fullgraph=True, dynamic=True)
    for size in ((9, 23), (8, 6)):
        x = image(2, 20, *size).contiguous(memory_format=layout)
        agree(compiled, net, x)
        assert compiled(x).is_contiguous(memory_format=layout)


def test_opcheck():
    f, bank, window = image(2, 2, 1, 5, 6), probe(4, 1, 1, 3, 3, holes=0), [1] * 6 + [0, 1, 1] * 2
    ranks = torch.tensor([1, 2, 3, 4])
    values, index = ops.select(f, bank, ranks, window, 4, 1, True)
    soft = (ranks, torch.tensor(2.0).double(), window, 4, 1, -1)
    _, state = ops.soft_select(f, bank, *soft)
    torch.library.opcheck(ops.soft_scatter, (values, f, bank, state, soft[1], window, 1, ""))
    grad = values.clone().requires_grad_()
    torch.library.opcheck(ops.scatter, (grad, index, [1, 5, 6], [1, 1, 3, 3], 2, window, 1, ""))
    operands = f.requires_grad_(), bank.requires_grad_()
    torch.library.opcheck(ops.select, (*operands, ranks, window, 4, 1, True))
    torch.library.opcheck(ops.select, (*operands, None, window, 1, -1, True))
    torch.library.opcheck(ops.select, (*operands, None, window, 1, -1, True, -1, True))
    torch.library.opcheck(ops.soft_select, (*operands, *soft))


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (model, (2, 2, 12, 14)),
        (lambda: nn.RankMax(1, 2, (5,), 5, dilation_rate=2, M=INF), (2, 1, 12)),
        (
            lambda: nn.BumpDetector(1, 1, (2, 2, 3), 2, padding_mode="circular", M=256),
            (2, 1, 5, 6, 7),
        ),
        (lambda: nn.Median(1, 2, 3, M=256), (2, 1, 6, 7)),
        (lambda: nn.RankMin(2, 4, 3, 4, stride=2, temperature=0.1, M=INF), (2, 2, 8, 9)),
        (lambda: nn.SMorph(2, 3, 7, M=INF), (2, 2, 8, 9)),
        (lambda: nn.Closing.from_probe(probes.diamond(1), temperature=1.0, M=256), (2, 1, 8, 9)),
        (lambda: models.SegmentationNet(widths=(4, 4), radius=1, rates=(2,)), (2, 3, 13, 15)),
    ],
)
def test_onnx_runs_without_custom_operators(make, shape):
    net, shapes = make().eval(), ({0: AUTO, len(shape) - 1: AUTO},)
    graph = torch.onnx.export(
        net, (torch.rand(shape),), dynamic_shapes=shapes, verbose=False
    ).model_proto
    assert {node.domain for node in graph.graph.node} == {""}
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    x = torch.rand(3, *shape[1:-1], shape[-1] + 5)
    (result,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
    close(torch.from_numpy(result), net(x).detach(), 2e-4)


def test_fx_tracing():
    net, x = model(), torch.rand(1, 2, 8, 8)
    close(torch.fx.symbolic_trace(net)(x), net(x), 0)


@pytest.mark.parametrize(("kind", "M"), [(nn.TopHat, 256), (nn.Dilation, INF)])
@inductor
def test_a_layer_before_a_convolution_compiles_for_a_second_size(kind, M):
    torch.compiler.reset()
    net = torch.nn.Sequential(kind(1, 4, 3, M=M), torch.nn.Conv2d(4, 4, 3))
    compiled = torch.compile(net)
    for side in (16, 20):
        agree(compiled, net, image(2, 1, side, side, dtype=torch.float32), 2e-2)


@pytest.mark.slow
def test_a_compiled_layer_looks_at_its_first_input_alone():
    torch.compiler.reset()
    layer = torch.compile(nn.Dilation(1, 1, 3), backend="aot_eager", fullgraph=True)
    image = torch.rand(1, 1, 6, 6)
    with pytest.raises(ValueError, match="ToLIP"):
        layer(image)
    with torch.compiler.set_stance("fail_on_recompile"):
        layer(255 * image)
        assert layer(image).isfinite().all()  # A page may be nearly white.


@inductor
@pytest.mark.slow
@pytest.mark.parametrize("M", [None, math.inf])
def test_a_compiled_layer_keeps_a_volumes_affine(M):
    from monai.data import MetaTensor

    torch.compiler.reset()
    layer = nn.Dilation(1, 1, (3, 3, 3), M=M)
    volumes = MetaTensor(255 * torch.rand(2, 1, 4, 5, 6), 2 * torch.eye(4))
    found = torch.compile(layer)(volumes)
    close(found.as_tensor(), layer(volumes.as_tensor()), 1e-4)
    assert torch.equal(found.affine, volumes.affine)
