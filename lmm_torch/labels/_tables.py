"""Tables with a row for each object or branch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels.connected.launch import Array
from .._kernels.memory import widest_floats

Columns = dict[str, Array]


def joined(tables: list[Columns]) -> Columns:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def of_batch(tables: list[Columns], empty: Columns, device: torch.device) -> dict[str, Tensor]:
    """Each image's rows in turn, with its number as ``"sample"``."""
    counts = [len(table["label"]) for table in tables]
    columns = {"sample": np.repeat(np.arange(len(tables)), counts)} | joined([empty, *tables])
    floats = widest_floats(device)
    tensors = {name: torch.from_numpy(column) for name, column in columns.items()}
    return {
        name: x.to(device, floats if x.is_floating_point() else x.dtype)
        for name, x in tensors.items()
    }


def flat_columns(table: Mapping[str, Tensor]) -> dict[str, Any]:
    """A table of this package as NumPy columns of one number a row, for ``pandas.DataFrame``.

    Args:
        table: what ``regions``, ``measure`` or ``branches`` gives.

    Returns:
        The same, where a column of several numbers becomes several: ``"centroid_0"`` and so on.

    Examples:
        >>> list(labels.flat_columns(labels.regions(torch.eye(2), columns=["centroid"])))
        ['sample', 'label', 'centroid_0', 'centroid_1']
    """
    flat = {}
    for name, column in table.items():
        values = column.numpy(force=True)
        if values.ndim == 1:
            flat[name] = values
        else:
            flat |= {f"{name}_{n}": each for n, each in enumerate(values.T)}
    return flat
