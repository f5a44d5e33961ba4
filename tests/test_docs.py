"""The manual's code runs, its links lead somewhere, and public names are documented."""

import csv
import doctest
import importlib
import inspect
import itertools
import math
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import nibabel
import pytest
import torch
from support import ROOT

import lmm_torch
from lmm_torch import data
from lmm_torch.cli._parser import _EXAMPLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# One needs a GPU, and the others run for minutes. Each has tests of its own.
NEED_MORE = ("check-gpu", "export", "fit")
SHORT_FIT = ["--trainer.max_steps=2", "--data.patch_size=32", "--trainer.precision=32"]
MODULES = ["lip", "probes", "functional", "nn", "nn.parametrizations", "models", "vessels", "data"]
MODULES += ["data.transforms", "segmentation", "plot", "training", "light", "labels", "metrics"]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (lmm_torch, *(importlib.import_module(f"lmm_torch.{m}") for m in MODULES))
    for name in module.__all__
    if callable(getattr(module, name))
}
pytestmark = pytest.mark.filterwarnings("ignore", "error::lmm_torch.MorphologyWarning")


@pytest.fixture
def workplace(folder, shapes, tmp_path, monkeypatch):
    """The files that the manual speaks of."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(shapes, "my_data")
    shutil.copytree(shapes / "val/images", "pictures")
    shutil.copytree(folder, "DRIVE_ROOT")
    for split in ("train", "val", "test", "dusk"):
        for number in range(2):
            label = torch.arange(48, dtype=torch.uint8).expand(40, 48) // 4
            data.write_image(label, f"CAMVID/{split}/labels/{number}.png")
            data.write_image(
                torch.randint(256, (3, 40, 48)).byte(), f"CAMVID/{split}/images/{number}.png"
            )
    for split, kind in itertools.product(("train", "test"), ("images", "labels")):
        Path("HIPPOCAMPUS", split, kind).mkdir(parents=True)
        volume = (torch.arange(30.0) // 10).expand(20, 20, 30).numpy()
        nibabel.save(
            nibabel.Nifti1Image(volume, torch.tensor([0.8, 0.8, 2.5, 1]).diag().numpy()),
            f"HIPPOCAMPUS/{split}/{kind}/a.nii.gz",
        )
    shutil.copytree(ROOT / "configs", "configs")
    shutil.copytree(folder / "labels", "predictions")
    Path("photos").mkdir()
    for name in ("photo.png", "photos/a.png"):
        shutil.copy(folder / "images/a.png", name)


def files_here():
    return {path: path.stat().st_mtime_ns for path in Path().rglob("*") if path.is_file()}


def check_command(run, *words):
    """It must succeed, and what it writes must open and lie where it was asked to."""
    before = files_here()
    status, out, _ = run(*words)
    assert status == 0, words
    written = [path for path, time in files_here().items() if before.get(path) != time]
    for flag, value in itertools.pairwise(words):
        if flag in ("--out", "--csv"):
            assert any(Path(value) in (path, *path.parents) for path in written), words
    for path in written:
        if path.suffix == ".png":
            assert data.read_image(path).numel(), path
        elif path.suffix == ".csv":
            header, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
            assert all(len(row) == len(header) > 1 for row in rows), path
    names = [path.name for path in written]
    if words[0] == "fit":
        assert "last.ckpt" in names, words
    elif words[0] == "segment":
        assert any(name.endswith("_mask.png") for name in names), words
        assert ("measurements.csv" in names) == ("--measure" in words)
    elif words[0] in ("evaluate", "robustness", "score"):
        assert re.search(r"\b[01]\.\d{3}", out), words
    else:
        assert written, words


@pytest.mark.slow
@pytest.mark.usefixtures("workplace")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, run):
    text, names = page.read_text("utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "yaml":
            Path(code.split()[1]).write_text(code)  # Its first line is a comment with its name.
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            program, *words = shlex.split(line)
            if program == "lmm-torch" and words[0] not in ("check-gpu", "export"):
                shortened = SHORT_FIT if words[0] == "fit" else []
                check_command(run, *words, *shortened)
    if page.name == "masks.md":
        found, given = map(nibabel.load, ("found/a.nii.gz", "HIPPOCAMPUS/test/images/a.nii.gz"))
        assert (found.shape, found.affine) == (given.shape, pytest.approx(given.affine))
        assert set(found.get_fdata().ravel()) <= {0, 1, 2}
    for script in re.findall(r"experiments/\w+(?:\.py)?", text):
        assert (ROOT / script).exists()
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.slow
@pytest.mark.usefixtures("workplace")
@pytest.mark.parametrize("command", _EXAMPLES)
def test_each_help_is_short_and_its_example_works(command, run, capsys):
    with pytest.raises(SystemExit):
        run(command, "--help")
    text = capsys.readouterr().out
    assert len(text.splitlines()) <= 80
    (example,) = re.findall(r"example:\n  lmm-torch (.*)", text)
    if command not in NEED_MORE:
        check_command(run, *example.split())


@pytest.mark.usefixtures("workplace")
def test_the_manuals_own_loop_takes_two_classes():
    shutil.rmtree("my_data")
    shutil.copytree("DRIVE_ROOT", "my_data")
    section = (ROOT / "docs/training.md").read_text("utf-8").partition("## In your own loop")[2]
    names = {}
    exec(re.findall(r"```python\n(.*?)```", section, re.DOTALL)[0], names)
    assert names["net"].backbone.head.weight.grad.abs().sum() > 0


def test_the_manuals_first_page_lists_every_other():
    index = (ROOT / "docs/index.md").read_text("utf-8")
    pages = {path.name for path in (ROOT / "docs").glob("*.md")}
    assert {name for name in pages if f"({name})" not in index} == {"index.md"}


def test_each_script_is_listed_and_makes_something_of_the_manual():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    listed = (ROOT / "experiments/README.md").read_text("utf-8")
    for script in (ROOT / "experiments").glob("[!_]*.py"):
        assert f"experiments/{script.name}" in manual
        assert f"`{script.name}`" in listed


@pytest.mark.usefixtures("workplace")
@pytest.mark.parametrize("module", sorted({name.rpartition(".")[0] for name in PUBLIC}))
def test_docstring_examples(module):
    names = {m.split(".")[-1]: importlib.import_module(f"lmm_torch.{m}") for m in MODULES}
    names |= {"F": names["functional"], "torch": torch, "math": math, "lmm_torch": lmm_torch}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for name, thing in PUBLIC.items():
        if name.rpartition(".")[0] == module:
            runner.run(doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, 0))
    assert (runner.failures, runner.tries > 0) == (0, True)


def test_every_function_and_layer_has_an_example():
    def needs_one(thing):
        return inspect.isfunction(thing) or issubclass(thing, torch.nn.Module)

    assert [
        n for n, thing in PUBLIC.items() if needs_one(thing) and ">>>" not in thing.__doc__
    ] == []


def test_every_operator_cites_its_source():
    operators = [
        name
        for name, thing in PUBLIC.items()
        if name.split(".")[1] in ("functional", "lip") or hasattr(thing, "_operator")
    ]
    cited = re.compile(r"arXiv|ITU-R|\b(19|20)\d\d\b")
    assert [name for name in operators if not cited.search(PUBLIC[name].__doc__)] == []


@pytest.mark.slow
def test_the_manual_builds_with_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    built = "".join(page.read_text("utf-8") for page in tmp_path.glob("reference/**/*.html"))
    assert [name for name in PUBLIC if f'id="{name}"' not in built] == []


@pytest.mark.slow
def test_the_tutorial_is_stored_bare_and_runs(tmp_path):
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
