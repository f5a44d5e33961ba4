"""What ilastik's users do: a random forest on filters of several scales."""

from typing import Any

import numpy as np
import torch
from _peer import IGNORE
from skimage.feature import multiscale_basic_features
from sklearn.ensemble import RandomForestClassifier
from torch import Tensor
from torchvision.transforms.v2.functional import to_dtype

PIXELS = 100_000


def features_of(image: Tensor) -> Any:
    pixels = to_dtype(image, torch.float32, scale=True).numpy()
    features = multiscale_basic_features(pixels, sigma_min=0.7, sigma_max=12, channel_axis=0)
    return features.reshape(-1, features.shape[-1])


class Forest(torch.nn.Module):
    """It gives logits, as a net does."""

    takes_any_size = True

    def __init__(self, pairs: list[tuple[Tensor, Tensor]], seed: int) -> None:
        super().__init__()
        features = np.concatenate([features_of(image) for image, _ in pairs])
        labels = torch.cat([label.flatten() for _, label in pairs]).numpy()
        chosen = np.random.default_rng(seed).permutation(np.flatnonzero(labels != IGNORE))[:PIXELS]
        self.forest = RandomForestClassifier(50, min_samples_leaf=5, random_state=seed)
        self.forest.fit(features[chosen], labels[chosen])

    def forward(self, images: Tensor) -> Tensor:
        shares = np.stack([self.forest.predict_proba(features_of(each))[:, 1] for each in images])
        return torch.from_numpy(shares).float().logit(1e-4).view(-1, 1, *images.shape[-2:])
