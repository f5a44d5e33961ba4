"""What a practitioner would train without us: a net of smp on ResNet-18, with colour jitter.

That is a Segformer for scenes, and a U-Net with Dice and cross-entropy for thin structures.
"""

import math
import random
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import safetensors.torch
import segmentation_models_pytorch as smp
import torch
from _nets import fingerprint
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from lmm_torch import data, metrics, models, segmentation

IGNORE = 255
NORMALIZE = v2.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
PEAK_RATES = (1e-3, 4e-3)
RESIZE = v2.Compose(
    [
        v2.Resize((160, 160)),
        v2.RandomHorizontalFlip(),
        v2.ToDtype({tv_tensors.Image: torch.float32, "others": None}, scale=True),
    ]
)


def augmented(image: Tensor, label: Tensor, upright: bool) -> tuple[Tensor, Tensor]:
    side = min(random.randint(120, 240), *label.shape)
    if image.dtype == torch.uint16:
        image = image.float() / 65535
    pair = tv_tensors.Image(image.expand(3, -1, -1)), tv_tensors.Mask(label)
    image, label = RESIZE(*v2.RandomCrop(side)(*pair))
    image = image.as_subclass(Tensor)
    if random.random() < 0.7:
        image = v2.functional.adjust_brightness(image, math.exp(random.uniform(-1.2, 0.4)))
        image = v2.functional.adjust_contrast(image, random.uniform(0.6, 1.4))
        image = v2.functional.adjust_saturation(image, random.uniform(0.5, 1.5))
        image = v2.functional.adjust_gamma(image, math.exp(random.uniform(-0.4, 0.5)))
    turns = 0 if upright else random.randrange(4)
    return image.rot90(turns, (1, 2)), label.as_subclass(Tensor).rot90(turns)


def one_cycle(done: float) -> float:
    """torch's OneCycleLR with its defaults, by the fraction of the time that has passed."""
    if done < 0.3:
        return 0.04 + 0.96 * (1 - math.cos(math.pi * done / 0.3)) / 2
    return (1 + math.cos(math.pi * (done - 0.3) / 0.7)) / 2


def build(architecture: str, classes: int, pretrained: bool = True) -> torch.nn.Sequential:
    """A ``"segformer"`` or a ``"unet"``, for images in ``[0, 1]``."""
    shared = {"encoder_weights": pretrained or None, "classes": classes}
    if architecture == "unet":
        model = smp.Unet("tu-resnet18", **shared)
    else:
        model = smp.Segformer("tu-resnet18", decoder_segmentation_channels=64, **shared)
    return torch.nn.Sequential(v2.RGB(), NORMALIZE, model.to(memory_format=torch.channels_last))


def loss_for(architecture: str, counts: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    if architecture != "unet":
        return torch.nn.CrossEntropyLoss(counts.clamp(min=1).rsqrt(), ignore_index=IGNORE)
    entropy = torch.nn.CrossEntropyLoss(ignore_index=IGNORE)
    dice = smp.losses.DiceLoss("multiclass", list(range(1, len(counts))), ignore_index=IGNORE)
    return lambda logits, labels: entropy(logits, labels) + dice(logits, labels)


def train(
    architecture: str,
    pairs: list[tuple[Tensor, Tensor]],
    classes: int,
    seconds: float,
    bfloat16: bool,
    upright: bool = True,
) -> torch.nn.Module:
    net = build(architecture, classes)
    model = net[-1]
    counts = sum(label[label != IGNORE].bincount(minlength=classes) for _, label in pairs)
    criterion = loss_for(architecture, counts)
    rest = [*model.decoder.parameters(), *model.segmentation_head.parameters()]
    groups = [{"params": model.encoder.parameters()}, {"params": rest}]
    optimizer = torch.optim.AdamW(groups, fused=True)
    start = time.process_time()
    done = 0.0
    while done < 1:
        for group, peak in zip(optimizer.param_groups, PEAK_RATES, strict=True):
            group["lr"] = peak * one_cycle(done)
        batch = [augmented(*random.choice(pairs), upright) for _ in range(4)]
        images, labels = torch.utils.data.default_collate(batch)
        with torch.autocast("cpu", enabled=bfloat16):
            logits = model(NORMALIZE(images).contiguous(memory_format=torch.channels_last))
        optimizer.zero_grad()
        criterion(logits.float().contiguous(), labels).backward()
        optimizer.step()
        done = (time.process_time() - start) / seconds
    return net.eval()


def best_threshold(net: torch.nn.Module, pairs: list[tuple[Tensor, Tensor]]) -> float:
    segmenter = segmentation.Segmenter(net, flips=False)
    score = torch.cat([segmenter(image).score.flatten() for image, _ in pairs])
    label = torch.cat([label.flatten() for _, label in pairs])
    score = score[label != IGNORE]
    label = label[label != IGNORE]

    def f1(threshold: float) -> float:
        pixels = metrics.Confusion(2)
        pixels.add(score > threshold, label)
        return pixels.f1[1].nan_to_num().item()

    return max((n / 50 for n in range(1, 50)), key=f1)


def trained(root: Path, options: dict[str, Any], seed: int, arguments: Any) -> models.Trained:
    """For two classes it gets the care that ours does: a threshold from a tenth of the pictures.

    Its weights are kept in the output folder.
    """
    lightning.seed_everything(seed, verbose=False)
    dataset = data.open_dataset(root, "train", **options)
    pairs = [dataset.read(index, False)[:2] for index in range(len(dataset))]
    random.shuffle(pairs)
    classes = len(dataset.classes)
    architecture = "unet" if classes == 2 else "segformer"
    held = round(len(pairs) / 10) if classes == 2 else 0
    name = f"{fingerprint(root)}_{seed}_{arguments.seconds:g}_{arguments.precision}"
    path = arguments.out / "peers" / f"{name}.safetensors"
    if not path.exists():
        bfloat16 = "bf16" in arguments.precision
        net = train(architecture, pairs[held:], classes, arguments.seconds, bfloat16)
        state = {key: value.contiguous() for key, value in net.state_dict().items()}
        path.parent.mkdir(parents=True, exist_ok=True)
        safetensors.torch.save_file(state, path)
    net = build(architecture, classes, pretrained=False).eval()
    net.load_state_dict(safetensors.torch.load_file(path))
    return models.Trained(net, best_threshold(net, pairs[:held]) if held else 0.5)
