"""Each script runs small, saves its figure, and bears out its claim."""

import itertools
import shutil

import asplund_matching
import drive_darkening
import exposure_top_hat
import few_labels
import frozen_cracks
import frozen_detector
import gallery
import hippocampus
import learn_probe
import pytest
import shadowed_pages
import signals
import spiral
import torch
import trained_segmenter
import versus_peer
from benchmark import run as benchmark
from support import draw_shapes

from lmm_torch import data, segmentation, vessels

pytestmark = pytest.mark.slow


@pytest.fixture
def launch(tmp_path):
    def call(script, *words):
        result = script.main([*map(str, words), "--out", str(tmp_path / "results")])
        assert data.list_images(tmp_path / "results")
        return result

    return call


def test_signals(launch):
    results = launch(signals)
    assert max(results.pop("noise").values()) < 0.3
    for result in results.values():
        assert result["logarithmic"] < 0.01
        assert result["classical"] > 20


def test_spiral(launch):
    results = launch(spiral, "--size", 300)
    for name in ("top-hat", "difference of openings"):
        assert results[name][0] < 0.7 < 0.9 < results[f"LIP {name}"][0]
    assert results["LIP difference of openings"][1] < 0.5 < 0.9 < results["LIP top-hat"][1]


def test_exposure_top_hat(launch):
    ratios = launch(exposure_top_hat)
    assert ratios == pytest.approx({"classical": 0.2, "logarithmic": 1}, abs=0.05)


def test_exposure_top_hat_on_the_toy(launch, real_data):
    ratios = launch(exposure_top_hat, *(real_data / f"exposure/toy/1_{t}s.JPG" for t in (40, 800)))
    assert ratios == pytest.approx({"classical": 0.11, "logarithmic": 1.03}, abs=0.005)


def test_asplund_matching(launch):
    matches = launch(asplund_matching)
    assert all(match.pixels_off == 0 and match.depth > 0.8 for match in matches["logarithmic"])
    assert matches["classical"][-1].depth < 0.2


def test_scripts_take_a_users_images(launch, folder):
    a = folder / "images/a.png"
    assert launch(signals, a)["bounds"]["logarithmic"] < 0.01
    changes = launch(spiral, a, "--radius", 5)
    assert changes["LIP top-hat"] < changes["top-hat"]
    assert launch(asplund_matching, a, a, "--at", 90, 80)["logarithmic"][1].pixels_off == 0


def test_learn_probe(launch):
    for result in launch(learn_probe, "--steps", 400).values():
        assert result["heights"] < 1
        assert result["logarithmic"] < min(result["classical"], result["Conv2d"]) / 2


def test_gallery(launch, tmp_path):
    launch(gallery)
    assert len(data.list_images(tmp_path / "results")) == 6


@pytest.mark.parametrize("folder", [570], indirect=True)
def test_drive_darkening(launch, folder, tmp_path, capsys):
    initial, dark = launch(drive_darkening, folder, "--probe-only")["fixed probe"]
    assert min(initial[0], dark[0]) > 0.8
    assert "FR-UNet (quoted)" in capsys.readouterr().out
    errors = data.read_image(tmp_path / "results/errors/fixed_probe/a_dark.png").flatten(1).T
    assert torch.equal(errors.unique(dim=0), drive_darkening.ERROR_COLOURS.unique(dim=0))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("folder", [570], indirect=True)
def test_the_papers_segmenter_as_layers(launch, folder):
    published, trained = launch(
        trained_segmenter, folder, "--steps", 3, "--seeds", 0, "--split", "train"
    )
    fixed = segmentation.evaluate(vessels.ProbeSegmenter(), data.open_dataset(folder))
    assert published[0] == pytest.approx(fixed["whole_image"]["auc"], abs=0.02)
    assert published != trained


def test_benchmark_checks_results_before_timing(launch, capsys, threads):
    launch(benchmark, "--only", "flat rank SciPy", "--seconds", 0.01)
    assert "median, 15" in capsys.readouterr().out
    with pytest.raises(ValueError, match="results differ"):
        benchmark.check_agreement("peer", torch.zeros(9999), torch.eye(1, 9999)[0])


def test_benchmark_prints_its_counts(capfd, monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    benchmark.main(["--count"])
    assert "8 for a support of 8 " in capfd.readouterr().out


def test_counts_on_a_gpu():
    pytest.importorskip("triton")
    from benchmark import counts

    small, large = (counts.count(name, "triton") for name in ("Dilation, 3", "Dilation, 15"))
    assert small[:2] == large[:2]
    assert small[0] <= 8
    assert counts.count("TopHat, 7", "triton")[0] <= 20
    assert counts.frozen_stem() <= 40
    # Bytes grow with the pixels, of which a real view has 25 times as many.
    assert counts.fundus_view(160).allocated * 25 < 4e9
    assert large[2] < 20 < counts.count("Dilation, 3", "reference")[2]


@pytest.mark.filterwarnings("ignore")
def test_versus_peer(tmp_path, threads):
    for split in ("train", "day", "night", "night2"):
        draw_shapes(tmp_path / "streets" / split, 3)
    flags = (
        "--mfnet",
        tmp_path / "streets",
        "--seconds",
        1,
        "--seeds",
        0,
        "--precision",
        "32-true",
    )
    words = (*flags, "--out", tmp_path, "--methods", "peer", "linear")
    results = versus_peer.main([str(word) for word in words])
    assert [scores.shape for scores in results.values()] == [(3,)] * 2
    assert all(0 < score <= 1 for scores in results.values() for score in scores)


def test_the_detectors_labels_become_boxes():
    label = torch.tensor([[1, 0, 0, 0], [0, 1, 0, 2]])
    assert frozen_detector.boxed(label).tolist() == [[1, 1, 0, 0], [1, 1, 0, 2]]


def test_shadowed_pages(real_data):
    scores = shadowed_pages.main([str(real_data / "pages")])
    ours = scores.pop("Deshadow")
    assert all(ours[1] > other[1] + 1 for other in scores.values())


def test_frozen_cracks(folder, tmp_path, threads):
    for split in ("day", "dark"):
        shutil.copytree(folder, tmp_path / "cracks" / split, ignore=shutil.ignore_patterns("masks"))
    shutil.copytree(tmp_path / "cracks/day", tmp_path / "cracks/train")
    words = ("--lcsd", tmp_path / "cracks", "--seconds", 1, "--seeds", 0, "--out", tmp_path)
    scores = frozen_cracks.main([str(word) for word in words])["lcsd"]
    assert all(row[0] == row[1] for row in scores.values())
    assert "Denoise, Relight" in scores


@pytest.mark.filterwarnings("ignore")
def test_few_labels(folder, tmp_path, threads):
    for split in ("train", "test"):
        shutil.copytree(folder, tmp_path / "lines" / split, ignore=shutil.ignore_patterns("masks"))
    words = ("--angiograms", tmp_path / "lines", "--seconds", 1, "--seeds", 0, "--out", tmp_path)
    words += ("--tasks", "scribbles", "--methods", "convolutions", "forest")
    scores = few_labels.main([str(word) for word in words])
    assert list(scores) == [("scribbles", "convolutions"), ("scribbles", "forest")]
    assert scores["scribbles", "forest"][0] > 0.3


def test_scribbles_are_true_and_cover_a_fiftieth_at_most():
    label = data.SyntheticVessels(1, 300)[0][1]["label"].long()
    strokes = few_labels.scribbled(label)
    is_drawn = strokes != 255
    assert torch.equal(strokes[is_drawn], label[is_drawn])
    assert 0.015 < is_drawn.float().mean() <= 0.02


@pytest.mark.filterwarnings("ignore")
def test_hippocampus(real_data, tmp_path):
    for split, kind in itertools.product(("train", "test"), ("images", "labels")):
        (tmp_path / split / kind).mkdir(parents=True)
        for path in sorted((real_data / "Hippocampus" / split / kind).iterdir())[:2]:
            shutil.copy(path, tmp_path / split / kind)
    words = (tmp_path, "--steps", 4, "--seeds", 1, "--out", tmp_path / "results")
    scores = hippocampus.main([str(word) for word in words])
    assert len({found[2] for found in scores.values()}) == 5
