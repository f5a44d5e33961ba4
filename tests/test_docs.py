"""The manual's code runs, its links lead somewhere, and public names are documented."""

import doctest
import importlib
import re
import shlex
import shutil
from pathlib import Path

import pytest
import torch

from lmm_torch import functional

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHORT_FIT = ["--trainer.max_epochs=1", "--data.batches_per_epoch=2", "--trainer.precision=32"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, folder, tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    for name in ("my_data", "DRIVE_ROOT"):
        shutil.copytree(folder, name)
    shutil.copytree(ROOT / "configs", "configs")
    Path("photos").mkdir()
    for name in ("photo.png", "photos/a.png"):
        shutil.copy(folder / "images/a.png", name)

    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *words = shlex.split(line)
        if program == "lmm-torch":
            assert run(*words, *SHORT_FIT * (words[0] == "fit"))[0] == 0, line
    text = page.read_text("utf-8")
    for script in re.findall(r"experiments/\w+\.py", text):
        assert (ROOT / script).exists()
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_docstring_example():
    (example,) = doctest.DocTestFinder().find(
        functional.dilation, globs={"torch": torch, **vars(functional)}
    )
    assert doctest.DocTestRunner().run(example) == (0, 1)


@pytest.mark.parametrize(
    "name",
    [
        "lip",
        "probes",
        "functional",
        "nn",
        "nn.parametrizations",
        "models",
        "vessels",
        "data",
        "data.transforms",
        "plot",
        "training",
    ],
)
def test_public_names_have_docstrings(name):
    module = importlib.import_module(f"lmm_torch.{name}")
    assert [public for public in module.__all__ if not getattr(module, public).__doc__] == []
