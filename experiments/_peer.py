"""What a practitioner would train without us: smp's Segformer on ResNet-18, with colour jitter."""

import math
import random
import time

import segmentation_models_pytorch as smp
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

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


def augmented(image: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
    side = min(random.randint(120, 240), *label.shape)
    pair = tv_tensors.Image(image.expand(3, -1, -1)), tv_tensors.Mask(label)
    image, label = RESIZE(*v2.RandomCrop(side)(*pair))
    image = image.as_subclass(Tensor)
    if random.random() < 0.7:
        image = v2.functional.adjust_brightness(image, math.exp(random.uniform(-1.2, 0.4)))
        image = v2.functional.adjust_contrast(image, random.uniform(0.6, 1.4))
        image = v2.functional.adjust_saturation(image, random.uniform(0.5, 1.5))
        image = v2.functional.adjust_gamma(image, math.exp(random.uniform(-0.4, 0.5)))
    return image, label.as_subclass(Tensor)


def one_cycle(done: float) -> float:
    """torch's OneCycleLR with its defaults, by the fraction of the time that has passed."""
    if done < 0.3:
        return 0.04 + 0.96 * (1 - math.cos(math.pi * done / 0.3)) / 2
    return (1 + math.cos(math.pi * (done - 0.3) / 0.7)) / 2


def train(
    pairs: list[tuple[Tensor, Tensor]],
    classes: int,
    seconds: float,
    bfloat16: bool,
) -> torch.nn.Module:
    """It returns a net for images in ``[0, 1]``."""
    model = smp.Segformer(
        "tu-resnet18", encoder_weights=True, decoder_segmentation_channels=64, classes=classes
    ).to(memory_format=torch.channels_last)
    counts = sum(label[label != IGNORE].bincount(minlength=classes) for _, label in pairs)
    criterion = torch.nn.CrossEntropyLoss(counts.clamp(min=1).rsqrt(), ignore_index=IGNORE)
    rest = [*model.decoder.parameters(), *model.segmentation_head.parameters()]
    groups = [{"params": model.encoder.parameters()}, {"params": rest}]
    optimizer = torch.optim.AdamW(groups, fused=True)
    start = time.process_time()
    while (done := (time.process_time() - start) / seconds) < 1:
        for group, peak in zip(optimizer.param_groups, PEAK_RATES, strict=True):
            group["lr"] = peak * one_cycle(done)
        batch = [augmented(*random.choice(pairs)) for _ in range(4)]
        images, labels = torch.utils.data.default_collate(batch)
        with torch.autocast("cpu", enabled=bfloat16):
            logits = model(NORMALIZE(images).contiguous(memory_format=torch.channels_last))
        optimizer.zero_grad()
        criterion(logits.float(), labels).backward()
        optimizer.step()
    return torch.nn.Sequential(v2.RGB(), NORMALIZE, model).eval()
