"""Results on odd file systems, and folders with odd files."""

import io
import os
import stat
import sys
import threading
from pathlib import Path

import pytest
import torch

from lmm_torch import data
from lmm_torch.cli import main

PICTURE = torch.eye(4).bool()
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")


@pytest.mark.parametrize("inode", [lambda: 0, iter(range(1, 10**6)).__next__])
def test_inode_numbers_that_mean_nothing(run, folder, tmp_path, monkeypatch, inode):
    def faulty(path, **options):
        real = os.stat(path, **options)
        return os.stat_result((real[0], inode(), *real[2:]))

    monkeypatch.setattr(Path, "stat", faulty)
    path = folder / "images/a.png"
    before = path.read_bytes()
    assert run("darken", path, "--out", path.parent, "--overwrite")[0] == 1
    assert path.read_bytes() == before
    words = ("darken", path, "--out", tmp_path / "out", "--overwrite")
    assert [run(*words)[0] for _ in range(2)] == [0, 0]


@posix
def test_links_are_written_through_and_modes_kept(tmp_path):
    (tmp_path / "real.png").touch(0o600)
    (tmp_path / "link.png").symlink_to("real.png")
    data.write_image(PICTURE, tmp_path / "link.png")
    assert (tmp_path / "link.png").is_symlink()
    assert stat.S_IMODE((tmp_path / "real.png").stat().st_mode) == 0o600
    assert torch.equal(data.read_mask(tmp_path / "real.png"), PICTURE)


@posix
def test_a_pipe_is_written_through(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.png")
    threading.Thread(target=data.write_image, args=(PICTURE, pipe), daemon=True).start()
    assert pipe.read_bytes().startswith(b"\x89PNG")
    assert pipe.is_fifo()


def test_formats_that_are_not_read_are_named(folder, tmp_path, capsys):
    for name in ("phone.HEIC", "camera.nef"):
        (folder / "images" / name).touch()
    assert main(["darken", str(folder / "images"), "--out", str(tmp_path / "out")]) == 0
    err = capsys.readouterr().err
    assert "camera.nef and 1 more are skipped" in err


def test_a_label_beside_its_picture_is_not_replaced(run, folder):
    images = folder / "images"
    data.write_image(PICTURE, images / "a_mask.png")
    words = ("segment", images / "a.png", images / "b.png", "--model", "probe", "--out", images)
    status, out, (line,) = run(*words)
    assert (status, "1 of 2" in out, "a_mask.png: it exists" in line) == (1, True, True)
    assert torch.equal(data.read_mask(images / "a_mask.png"), PICTURE)
    assert not (images / "a_score.png").exists()
    assert run(*words, "--overwrite")[0] == 0
    assert run(*words)[0] == 1


def test_a_file_that_is_named_is_not_replaced_either(run, folder, tmp_path):
    (tmp_path / "scores.csv").write_text("mine")
    words = ("evaluate", folder, "--model", "probe", "--csv", tmp_path / "scores.csv")
    assert (run(*words)[0], (tmp_path / "scores.csv").read_text()) == (1, "mine")
    assert run(*words, "--overwrite")[0] == 0


def test_a_figure_goes_beside_another_of_its_name(run, shapes, tmp_path):
    (tmp_path / "samples.png").write_text("mine")
    for _ in range(2):
        assert run("inspect", shapes, "--out", tmp_path)[0] == 0
    assert (tmp_path / "samples.png").read_text() == "mine"
    assert {path.name for path in tmp_path.glob("*.png")} == {"samples.png", "samples.new.png"}


def test_names_are_no_commands_to_a_terminal(tmp_path, capsys):
    from lmm_torch.cli import main

    path = tmp_path / "a\x1b[2J\nb.png"
    path.write_text("no picture")
    assert main(["darken", str(path), "--out", str(tmp_path / "o\x1b")]) == 1
    out, err = capsys.readouterr()
    assert "a\\x1b[2J\\nb.png" in err
    assert "\x1b" not in out + err


@pytest.mark.filterwarnings("error:Glyph")
def test_names_that_the_terminal_and_the_font_lack(shapes, tmp_path, monkeypatch):
    from lmm_torch.cli import main

    (shapes / "classes.txt").write_text("背景\n裂缝\n管道\n", "utf-8")
    config = tmp_path / "mine.yaml"
    config.write_text(f"trainer:\n  default_root_dir: {tmp_path}/a\u200db\n", "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    words = ["--config", str(config), f"--data.root={shapes}", "--data.patch_size=16"]
    assert main(["fit", *words, "--trainer.max_steps=1", "--data.ignore=255"]) == 0
    assert b"\\u88c2\\u7f1d" in sys.stdout.buffer.getvalue()
    assert (tmp_path / "a\u200db/model.safetensors").exists()
