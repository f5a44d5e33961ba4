"""What the scripts that train nets share."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning

from lmm_torch import training


def fit(
    task: training.SegmentationTask, patches: training.SegmentationData, precision: str
) -> None:
    """One epoch and one validation, quietly. The last weights are kept, so nothing is selected."""
    lightning.Trainer(
        max_epochs=1,
        precision=precision,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
        num_sanity_val_steps=0,
    ).fit(task, patches)
    task.cpu()


def fingerprint(root: Path) -> str:
    """Of a folder's files, so that what was kept from other data is not taken for this."""
    digest = hashlib.sha256()
    for path in sorted(filter(Path.is_file, root.rglob("*"))):
        digest.update(str(path.relative_to(root)).encode() + path.read_bytes())
    return digest.hexdigest()[:12]


def remembered(record: Path, key: str, compute: Callable[[], Any]) -> Any:
    """Keep each finished run in a file, so that an interrupted comparison carries on."""
    done = json.loads(record.read_text()) if record.exists() else {}
    if key not in done:
        done[key] = compute()
        record.parent.mkdir(parents=True, exist_ok=True)
        record.with_suffix(".part").write_text(json.dumps(done))
        record.with_suffix(".part").replace(record)
    return done[key]
