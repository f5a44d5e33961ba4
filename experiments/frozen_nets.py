"""Can a net that is already trained be made proof against bad light? Nothing is retrained here.

Plain RGB nets are trained in good light and frozen. Each is scored as it is, behind a plain gain to
the training images' mean brightness, behind CLAHE, and behind Relight. The nets are kept in the
output folder.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import drop_in
import lightning
import numpy as np
import real_light
import torch
from _common import grid, launch, make_parser, print_table, save
from _nets import Centred, fingerprint, fit
from skimage.exposure import equalize_adapthist
from torch import Tensor

from lmm_torch import data, light, models, segmentation, training
from lmm_torch.data import transforms
from lmm_torch.segmentation import Light

Front = Callable[[Tensor, Tensor | None], Tensor]
DARK = Light("4 stops down", -4, transforms.CameraExposure(-4))
SHADOW = Light("hard shadow", 2, transforms.HardShadow(2))
RADIAL = Light("paper's darkening", 230, transforms.RadialDarkening(rounding=True))


def brightness(image: Tensor, fov: Tensor | None) -> Tensor:
    return image.mean() if fov is None else image[..., fov].mean()


def clahe(image: Tensor, _: Tensor | None) -> Tensor:
    """scikit-image's, with its defaults: on the value of HSV, in 8x8 tiles."""
    pixels = equalize_adapthist(image[0].permute(1, 2, 0).squeeze(2).numpy())
    return torch.from_numpy(np.atleast_3d(pixels)).permute(2, 0, 1)[None].float()


def fronts(well_lit: Sequence[tuple[Tensor, Tensor | None]]) -> dict[str, Front]:
    level = torch.stack([brightness(image / 255, fov) for image, fov in well_lit]).mean()
    items = [(image, {"fov": fov}) for image, fov in well_lit]
    return {
        "as it is": lambda image, _: image,
        "plain gain": lambda x, fov: (x * level / brightness(x, fov).clamp(min=1e-6)).clamp(0, 1),
        "CLAHE": clahe,
        "Relight": light.Relight.calibrate(items),
        "Relight, local": light.Relight.calibrate(items, local=True),
    }


def kept(arguments: Any, key: str) -> Path:
    return arguments.out / f"{key}_{fingerprint(getattr(arguments, key))}_{arguments.precision}"


def frozen(path: Path, build: Callable[[int], torch.nn.Module], steps: int) -> torch.nn.Module:
    path = path.with_name(f"{path.name}_{steps}.pt")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(build(steps), path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
    return torch.load(path, weights_only=False).eval()


def scores(model: Any, front: Front, dataset: Any, lights: list[Light]) -> list[float]:
    def behind(image: Tensor, fov: Tensor | None) -> Any:
        image = front(image, fov)
        return model(image, fov) if isinstance(model, segmentation.Segmenter) else model(image)

    return [row.score for row in segmentation.robustness(behind, dataset, lights)]


def train_on_drive(arguments: Any, steps: int) -> torch.nn.Module:
    lightning.seed_everything(0, verbose=False)
    net = torch.nn.Sequential(Centred(), models.UNet(3, widths=(16, 32, 48)))
    patches = training.SegmentationData(
        str(arguments.drive), patch_size=64, batches_per_epoch=steps, camera=0, lighting=0
    )
    fit(training.SegmentationTask(net), patches, arguments.precision)
    return net


def on_drive(arguments: Any) -> tuple[list[str], dict[str, list[float]]]:
    net = frozen(kept(arguments, "drive"), partial(train_on_drive, arguments), arguments.steps)
    model = segmentation.Segmenter(models.Trained(net, 0.45, 540), flips=False)
    well_lit = [(x.data, y["fov"].data) for x, y in data.open_dataset(arguments.drive, "train")]
    test = list(data.open_dataset(arguments.drive))
    lights = [RADIAL, DARK, SHADOW]
    results = {name: scores(model, front, test, lights) for name, front in fronts(well_lit).items()}
    return ["good light", *(light.kind for light in lights)], results


def on_camvid(arguments: Any) -> tuple[list[str], dict[str, list[float]]]:
    def build(steps: int) -> torch.nn.Module:
        return real_light.train_on_camvid(
            "RGB", 0, arguments.precision, arguments.camvid, steps
        ).net

    net = frozen(kept(arguments, "camvid"), build, arguments.steps)
    train, day, dusk = (
        [
            (x.data, y["label"])
            for x, y in data.open_dataset(arguments.camvid / s, **real_light.CAMVID)
        ]
        for s in ("train", "test", "dusk")
    )
    return ["day", "real dusk"], {
        name: [scores(net, front, pictures, [])[0] for pictures in (day, dusk)]
        for name, front in fronts([(image, None) for image, _ in train]).items()
    }


def on_fashion(arguments: Any) -> tuple[list[str], dict[str, list[float]]]:
    images, labels = drop_in.read_split(arguments.fashion, "train")
    build = partial(drop_in.train, "plain", images, labels)
    net = frozen(kept(arguments, "fashion"), build, min(arguments.steps, 700))
    test = list(zip(*drop_in.read_split(arguments.fashion, "t10k"), strict=True))
    corrections = fronts([(image, None) for image in images[:500]])
    del corrections["Relight, local"]  # Its filter is wider than these pictures.
    lights = [DARK, Light("6 stops down", -6, transforms.CameraExposure(-6)), SHADOW]
    test = test[: arguments.test_images]
    results = {name: scores(net, front, test, lights) for name, front in corrections.items()}
    return ["good light", *(light.kind for light in lights)], results


def main(argv: Sequence[str] | None = None) -> dict[str, dict[str, list[float]]]:
    parser = make_parser(__doc__)
    trials = {
        "drive": (on_drive, "DRIVE, mean F1 in the field of view"),
        "camvid": (on_camvid, "CamVid, mIoU"),
        "fashion": (on_fashion, "Fashion-MNIST, accuracy"),
    }
    for key in trials:
        parser.add_argument(f"--{key}", type=Path, metavar="ROOT")
    parser.add_argument("--steps", type=int, default=1500, help="at most 700 for Fashion-MNIST")
    parser.add_argument("--test-images", type=int, default=1000, help="of Fashion-MNIST")
    parser.add_argument("--precision", default="bf16-mixed", help="32-true on older CPUs")
    arguments = parser.parse_args(argv)
    trials = {key: trial for key, trial in trials.items() if getattr(arguments, key)}
    if not trials:
        raise ValueError("give --drive, --camvid or --fashion")
    figure, axes = grid(1, len(trials), 5.4, 4)
    found = {}
    for ax, (key, (run, title)) in zip(axes[0], trials.items(), strict=True):
        columns, found[key] = run(arguments)
        print(title)
        print_table(["behind", *columns], [[name, *row] for name, row in found[key].items()], 3)
        for number, (name, row) in enumerate(found[key].items()):
            ax.bar(np.arange(len(row)) + 0.16 * (number - 2), row, 0.16, label=name)
        ax.set_xticks(range(len(columns)), columns, fontsize=8)
        ax.set_title(title)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    save(figure, arguments.out / "frozen_nets.png")
    return found


if __name__ == "__main__":
    launch(main)
