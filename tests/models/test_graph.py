"""A user's own net is stored whole, and its file names no code."""

import pytest
import safetensors.torch
import torch
from support import close
from torch.nn import Conv2d, Module, Sequential
from torch.nn.functional import interpolate

from lmm_torch import data, light, models, nn, segmentation, training


class Mine(Module):
    reach = 20

    def __init__(self):
        super().__init__()
        self.lift = Sequential(nn.ToLIP(), nn.Lift(3, 6, 5, 4, dilation=2), torch.nn.BatchNorm3d(6))
        self.block = Sequential(
            nn.OrientedErosion(6, 3, 4, 3), torch.nn.Conv3d(6, 6, 1, bias=False)
        )
        self.pool = nn.OrientationPool("mean")
        self.head = Conv2d(12, 1, 1)
        self.gain = torch.nn.Parameter(torch.tensor(3.0))

    def forward(self, image):
        x = self.lift(image)
        x = self.pool(x + self.block(x).relu())
        coarse = interpolate(x[..., ::2, ::2], size=image.shape[-2:], mode="bilinear")
        return self.gain * self.head(torch.cat([x, -coarse], dim=1))


def reloaded(net, path, **settings):
    for parameter in net.parameters():
        parameter.data += 0.01 * torch.randn_like(parameter)
    models.save(net, path, **settings)
    return models.load(path)


def test_one_call_hands_a_net_to_segment(tmp_path, run):
    net, image = Mine(), torch.randint(256, (3, 37, 45), dtype=torch.uint8)
    net(image[None] / 255)
    trained = reloaded(net, tmp_path / "net.safetensors", threshold=0.4)
    assert net.training
    assert trained.net.reach == 20
    close(trained.net(image[None] / 255), net.eval()(image[None] / 255), 1e-5)
    data.write_image(image, tmp_path / "a.png")
    flags = ("--model", tmp_path / "net.safetensors", "--out", tmp_path / "out")
    assert run("segment", tmp_path / "a.png", *flags)[0] == 0
    expected = segmentation.Segmenter(models.Trained(net, 0.4))(image).mask
    written = tmp_path / "out/a_mask.png"
    assert torch.equal(data.read_image(written)[0] > 0, expected)
    close(models.load(tmp_path / "net.safetensors", Mine()).net.gain, net.gain)
    models.save(trained, tmp_path / "again.safetensors")
    assert models.load(tmp_path / "again.safetensors").settings.threshold == 0.4


@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.TopHat(3, 6, 5, padding_mode="replicate", learn_support=True),
        lambda: nn.Dilation(3, 2, (3, 5), 2, 1, 2, merge="sum", temperature=3.0),
        lambda: nn.RankMin(3, 3, 3, k=4, groups=3, law="multiplicative"),
        lambda: nn.Quantile(3, 3, 3, 0.3, learn_q=True),
        lambda: nn.AsplundDistance(3, 3, 3, tolerance=0.2),
        lambda: nn.SMorph(3, 3, 3),
        lambda: nn.DilationTranspose(3, 3, 2, 2),
        lambda: nn.parametrizations.turned(nn.BumpDetector(3, 4, 5, k=2), 4).requires_grad_(False),
        lambda: nn.HDome(3, 30),
        lambda: nn.Parabolic(3, "opening", 3.0),
    ],
)
def test_each_layer_is_stored_with_its_options(build, tmp_path):
    net, image = Sequential(nn.ToLIP(), build()), torch.rand(2, 3, 20, 22)
    close(reloaded(net, tmp_path / "net.safetensors").net(image), net(image), 1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: light.ContrastStem(3, denoise=False, regional=True),
        lambda: light.InvariantStem(3, 5, radius=3),
        lambda: light.ContrastFront(floor=0.1),
        lambda: light.Relight(3, local=True),
        lambda: light.Deshadow(4),
        lambda: torch.nn.ConvTranspose2d(3, 6, 3, 2, 1, 1, groups=3, bias=False),
    ],
)
def test_so_is_each_module_on_pictures(build, tmp_path):
    net, image = build().eval(), torch.rand(2, 3, 32, 32)
    close(reloaded(net, tmp_path / "net.safetensors").net(image), net(image), 1e-4)


@pytest.mark.filterwarnings("ignore")
def test_it_can_be_fine_tuned(tmp_path):
    models.save(Mine(), tmp_path / "net.safetensors")
    patches = training.SegmentationData("synthetic", patch_size=24, batch_size=2)
    options = {"finetune": tmp_path / "net.safetensors", "trainer": {"max_steps": 2}}
    training.fit(Mine, patches, tmp_path / "run", **options)
    assert models.load(tmp_path / "run/model.safetensors").net.gain != 3


class Calls(Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, image):
        return self.function(image)


def hooked():
    layer = Conv2d(3, 1, 1)
    layer.register_forward_hook(lambda _, __, output: output + 1)
    return layer


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Calls(lambda x: x.cumsum(2)), "the function Tensor.cumsum"),
        (lambda: Calls(lambda x: x if x.sum() > 0 else -x), "control flow"),
        (lambda: Calls(lambda x: x + torch.ones(1)), "neither a parameter nor a buffer"),
        (torch.nn.Softsign, "the layer Softsign"),
        (hooked, "it has a forward hook"),
        (lambda: Sequential(Calls(abs), hooked()), "1 has a forward hook"),
        (lambda: nn.parametrizations.paraboloid(nn.Erosion(3, 3, 7, M=1)), "is parametrized"),
        (lambda: Sequential(Conv2d(3, 2, 1), Conv2d(3, 1, 1)), "it fails on a picture"),
    ],
)
def test_what_cannot_be_stored_whole_is_refused(build, cause, tmp_path):
    with pytest.raises(ValueError, match=f"{cause}.*weights alone"):
        models.save(build(), tmp_path / "net.safetensors")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Tensor.relu", "Tensor.share_memory_"),
        ("torch.nn.Conv2d", "torch.nn.LSTM"),
        ('"target": "head"', '"target": "lift"'),
        ('{"result": 0}', '{"result": 70}'),
        ('"kernel_size": [5, 5]', '"kernel_size": [50001, 50001]'),
        ('"out_channels": 1,', '"out_channels": 4000,'),
    ],
)
def test_a_file_that_asks_for_more_is_refused(old, new, tmp_path):
    path = tmp_path / "net.safetensors"
    models.save(Mine(), path)
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    assert old in metadata["config"]
    metadata["config"] = metadata["config"].replace(old, new)
    safetensors.torch.save_file(safetensors.torch.load(path.read_bytes()), path, metadata)
    with pytest.raises(data.FileError, match="damaged"):
        models.load(path)


class HeadFirst(Module):
    def __init__(self):
        super().__init__()
        self.head = Conv2d(8, 1, 1)
        self.body = Conv2d(2, 8, 1)
        self.register_buffer("mean", torch.rand(2))

    def forward(self, image):
        return self.head(self.body(image - self.mean.view(1, 2, 1, 1)))


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: Calls(lambda x: x[[0]]), (2, 3, 8, 8)),
        (lambda: Sequential(torch.nn.Conv3d(1, 2, 3), torch.nn.BatchNorm3d(2)), (2, 1, 5, 6, 7)),
        (HeadFirst, (2, 2, 8, 8)),
        (lambda: Sequential(HeadFirst()), (2, 2, 8, 8)),
        (lambda: Sequential(nn.ToLIP(65536), nn.Dilation(3, 3, 3, M=65536)), (2, 3, 8, 8)),
    ],
)
def test_other_ordinary_nets_are_stored(build, shape, tmp_path):
    net, image = build().eval(), torch.rand(shape)
    loaded = reloaded(net, tmp_path / "net.safetensors").net
    close(loaded(image), net(image), 1e-5)
    assert loaded.in_channels in (None, shape[1])


@pytest.mark.slow
def test_a_compiled_net_is_stored(tmp_path):
    net, image = Conv2d(3, 1, 1), torch.rand(2, 3, 8, 8)
    for compiled in (torch.compile(net), Sequential(torch.compile(net))):
        close(reloaded(compiled, tmp_path / "net.safetensors").net(image), net(image), 1e-5)


def tied():
    net = Sequential(Conv2d(3, 3, 1), Conv2d(3, 3, 1))
    net[1].weight = net[0].weight
    return net


@pytest.mark.parametrize(
    "build",
    [
        tied,
        lambda: Sequential(Conv2d(3, 3, 7).requires_grad_(False), Conv2d(3, 1, 1)),
        lambda: Sequential(nn.Dilation.from_probe(torch.ones(7, 7) > 0, learnable=False)),
        lambda: Sequential(light.ContrastStem(3, learnable=True)),
        lambda: models.UNet(3, widths=(4, 4)).requires_grad_(False),
    ],
)
def test_what_learnt_still_learns_and_nothing_else(build, tmp_path):
    def learning(net):
        return {name: each.requires_grad for name, each in net.named_parameters()}

    net = build()
    trained = reloaded(net, tmp_path / "net.safetensors")
    assert learning(trained.net) == learning(net)
    models.save(trained, tmp_path / "again.safetensors")
    assert learning(models.load(tmp_path / "again.safetensors").net) == learning(net)
