"""Every public function and module gives the eager CPU's answer on every path."""

import contextlib
import functools
import importlib
import json

import pytest
import torch
from monai.data import MetaTensor, decollate_batch, list_data_collate
from support import ROOT, NoUploads, inductor, on_a_device
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map
from torchvision import tv_tensors

import lmm_torch
from lmm_torch._table import TABLE, difference, outcome_of, refusal_fault, under_autocast
from lmm_torch._table.outcomes import call, changing, channels_last, mapped, tensors_in

PACKAGES = ["lip", "probes", "functional", "labels", "metrics", "nn", "nn.parametrizations"]
PACKAGES += ["light", "models", "segmentation"]
# These work on files, datasets, figures and single photographs, on the CPU.
OTHER_PACKAGES = ["cli", "configs", "data", "plot", "training", "vessels"]
NO_OPERATORS = {
    "bases and parts of other modules": "nn.parametrizations nn.Morphology nn.ShapeLoss models.Net "
    "models.PyramidDecoder",
    "records": "models.Framing models.Settings models.Trained segmentation.Light "
    "segmentation.LightScore segmentation.Measurement segmentation.Segmentation "
    "labels.flat_columns metrics.mean_scores segmentation.standard_lights",
    "they read or write files": "models.export models.load models.load_settings models.save "
    "models.shipped",
    "they take a model": "nn.no_weight_decay nn.shift_probes segmentation.Segmenter "
    "segmentation.evaluate segmentation.robustness",
    "they keep running totals": "metrics.Confusion metrics.Mean segmentation.Evaluation",
}
INTEGERS = [torch.uint8, torch.int8, torch.int16, torch.uint16, torch.int32, torch.uint32]
INTEGERS += [torch.uint64]


def is_heavy(entry):
    return entry.name.startswith("models") or "Contrast" in entry.name


def entries(slow=False, where=lambda entry: True):
    rows = [
        pytest.param(entry, id=entry.name, marks=[pytest.mark.slow] * (slow or is_heavy(entry)))
        for entry in TABLE
        if where(entry)
    ]
    return pytest.mark.parametrize("entry", rows)


@functools.cache
def expectations(entry, with_gradients):
    """Each case, and what the eager CPU gives for it."""
    return [
        (case, None if case.refusal else outcome_of(case, with_gradients=with_gradients))
        for case in entry.cases()
    ]


def check(entry, run=call, within=contextlib.nullcontext, late=False, only=None, modes=(True,)):
    """``only`` picks cases. ``modes`` says whether to run with gradients, without, or both."""
    faults = []
    for with_gradients in modes:
        for case, expected in expectations(entry, with_gradients):
            if only and not only(case):
                continue
            with within():
                try:
                    if case.refusal:
                        fault = refusal_fault(case, run, may_be_late=late)
                    else:
                        found = outcome_of(case, run, with_gradients=with_gradients)
                        fault = difference(found, expected, entry.tolerance)
                except Exception as error:
                    fault = f"raises {error!r:.400}"
            if fault:
                faults.append(f"{case.label}{'' if with_gradients else ', no gradients'}: {fault}")
    assert not faults, "\n".join(faults)


def test_every_public_name_is_listed():
    public = {
        f"{package}.{name}"
        for package in PACKAGES
        for name in importlib.import_module(f"lmm_torch.{package}").__all__
    }
    listed = {entry.name for entry in TABLE}
    exempt = set(" ".join(NO_OPERATORS.values()).split())
    assert public == listed | exempt
    assert not listed & exempt
    packages = {each.stem for each in (ROOT / "lmm_torch").glob("[a-z]*") if each.stem != "py"}
    assert packages == {*PACKAGES, *OTHER_PACKAGES} - {"nn.parametrizations"}


def test_a_wrong_result_gradient_or_refusal_is_noticed():
    entry = next(entry for entry in TABLE if entry.name == "functional.dilation")

    def shifted(function, args, kwargs):
        return function(*args, **kwargs).roll(1, -1)

    def steeper(function, args, kwargs):
        result = function(*args, **kwargs)
        return result + 0.01 * (result - result.detach())

    def lenient(function, args, kwargs):
        return args[0].float()

    with pytest.raises(AssertionError, match="ordinary: result 0 differs"):
        check(entry, shifted)
    with pytest.raises(AssertionError, match="ordinary: gradient 0 differs"):
        check(entry, steeper, only=lambda case: case.label == "ordinary")
    with pytest.raises(AssertionError, match="above M: gives a plausible result"):
        check(entry, lenient, late=True)


@entries(slow=True)
def test_without_gradients(entry):
    for case, expected in expectations(entry, True):
        if case.refusal:
            assert refusal_fault(case) is None, case.label
        else:
            found = outcome_of(case, with_gradients=False)
            fault = difference(found, expected._replace(gradients=[]), entry.tolerance)
            assert fault is None, f"{case.label}: {fault}"


@entries(slow=True)
def test_reference(entry):
    check(entry, within=lambda: lmm_torch.backend("reference"), modes=(True, False))


class AsOnMPS(TorchFunctionMode):
    """Fails on what Apple's GPUs lack before macOS 15."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if getattr(func, "__name__", "").startswith("scatter_reduce"):
            assert args[0].is_floating_point(), "MPS has no scatter_reduce on integers"
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def on_the_stand_in():
    with on_a_device(), AsOnMPS():
        yield


@entries()
def test_stand_in_for_a_device(entry):
    check(entry, within=on_the_stand_in, late=True)


@entries(slow=True)
def test_strict_checks_on_a_device(entry):
    @contextlib.contextmanager
    def strictly():
        with on_a_device(), lmm_torch.strict_checks():
            yield

    check(entry, within=strictly, modes=(False,))


@entries(where=lambda entry: not entry.reads_values)
def test_nothing_waits_for_a_device_or_uploads(entry):
    # Meta tensors have no values, so reading one raises.
    def watched(function, args, kwargs):
        with NoUploads():
            return function(*args, **kwargs)

    for case in entry.cases():
        if not case.refusal:
            assert all(x.is_meta for x in outcome_of(case, watched, "meta").results), case.label


@entries(slow=True)
def test_another_default_device(entry):
    check(entry, within=lambda: torch.device("meta"), modes=(True, False))


@entries(slow=True, where=lambda entry: not is_heavy(entry))
def test_triton(entry):
    pytest.importorskip("triton")
    # The interpreter takes many seconds for each case of these.
    is_slow = entry.name.startswith("light") or "cldice" in entry.name.lower()
    first = expectations(entry, True)[0][0]
    only = (lambda case: case is first) if is_slow else None
    check(entry, within=lambda: lmm_torch.backend("triton"), late=True, only=only)


def compiled_by(backend, entry):
    def run(function, args, kwargs):
        torch.compiler.reset()
        compiled = torch.compile(function, backend=backend, fullgraph=not entry.reads_values)
        return compiled(*args, **kwargs)

    return run


def by_values(case):
    """With fullgraph, torch turns an error that Python raises into one of its own."""
    return case.label not in ("bytes", "too long", "pictures") or not case.refusal


@entries(slow=True)
def test_compile(entry):
    check(entry, compiled_by("aot_eager", entry), only=by_values)


@entries(slow=True, where=lambda entry: not (entry.reads_values or is_heavy(entry)))
def test_compiled_for_a_device_nothing_invalid_passes(entry):
    def is_invalid(case):
        return case.refusal and by_values(case)

    check(entry, compiled_by("aot_eager", entry), on_a_device, late=True, only=is_invalid)


@inductor
@entries(slow=True, where=lambda entry: not (entry.reads_values or is_heavy(entry)))
def test_inductor(entry):
    first = expectations(entry, True)[0][0]
    check(entry, compiled_by("inductor", entry), only=lambda case: case is first)


class Calling(torch.nn.Module):
    """It takes the tensors among the arguments, since export takes no dtype."""

    def __init__(self, function, args, kwargs):
        super().__init__()
        self.function = function
        self.arguments = mapped(lambda _: Ellipsis, (args, kwargs))

    def forward(self, tensors):
        given = iter(tensors)
        args, kwargs = tree_map(lambda x: next(given) if x is Ellipsis else x, self.arguments)
        return self.function(*args, **kwargs)


def exported(function, args, kwargs):
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    return torch.export.export(Calling(function, args, kwargs), (tensors,)).module()(tensors)


@entries(slow=True, where=lambda entry: not entry.reads_values)
def test_export(entry):
    check(entry, exported)


@entries(slow=True, where=lambda entry: not entry.convolves)
def test_autocast(entry):
    check(entry, under_autocast, modes=(True, False))


@entries(slow=True)
def test_channels_last(entry):
    check(entry, channels_last, modes=(True, False))


@entries(slow=True)
def test_true_as_255(entry):
    def as_in_pillow(x):
        return (x.byte() * 255).view(torch.bool) if x.dtype == torch.bool else x

    check(entry, changing(as_in_pillow))


def has_small_integers(case):
    integers = [x for x in case.args if getattr(x, "dtype", None) == torch.int64]
    return bool(integers) and all(((x >= 0) & (x < 128)).all() for x in integers)


@entries(slow=True)
@pytest.mark.parametrize("within", [contextlib.nullcontext, on_a_device])
def test_integer_dtypes(entry, within):
    for dtype in INTEGERS:

        def run(function, args, kwargs, dtype=dtype):
            given = mapped(lambda x: x.to(dtype) if x.dtype == torch.int64 else x, args)
            found = function(*given, **kwargs)
            wide = function(*args, **kwargs)
            if isinstance(found, torch.Tensor) and found.dtype == dtype:
                return found.to(wide.dtype)
            return found

        check(entry, run, within, late=within is on_a_device, only=has_small_integers)


def collated(x):
    """As a MONAI loader hands a batch over."""
    affine = torch.diag(torch.tensor([0.8, 0.8, 2.5, 1]))
    items = [
        MetaTensor(item, affine, {"filename_or_obj": f"{n}.nii.gz"}) for n, item in enumerate(x)
    ]
    return list_data_collate(items)


@entries(slow=True)
@pytest.mark.parametrize("within", [contextlib.nullcontext, on_a_device])
def test_meta_tensors(entry, within):
    def run(function, args, kwargs):
        result = changing(collated)(function, args, kwargs)
        if entry.gives_a_map:
            assert result.is_batch
            last = decollate_batch(result)[-1]
            assert last.meta["filename_or_obj"] == f"{len(result) - 1}.nii.gz"
            assert last.affine.diag().tolist() == pytest.approx([0.8, 0.8, 2.5, 1])
        else:
            assert not any(isinstance(x, MetaTensor) for x in tensors_in(result))
        return result

    # MONAI cannot collate an empty batch.
    check(entry, run, within, late=within is on_a_device, only=lambda case: len(case.args[0]))


@entries(slow=True)
@pytest.mark.parametrize("kind", [tv_tensors.Image, tv_tensors.Mask])
def test_tv_tensors(entry, kind):
    def run(function, args, kwargs):
        result = changing(lambda x: x.as_subclass(kind))(function, args, kwargs)
        assert isinstance(result, kind) == entry.gives_a_map
        return result

    check(entry, run)


_MODULES = [entry for entry in TABLE if entry.name.split(".")[0] in ("nn", "light")]


@pytest.mark.parametrize("entry", _MODULES, ids=lambda entry: entry.name)
def test_a_modules_config_builds_it_again(entry):
    for case in entry.cases():
        module = case.function
        if not hasattr(module, "config") or case.refusal or hasattr(module, "parametrizations"):
            continue
        again = type(module)(**json.loads(json.dumps(module.config)))
        again.load_state_dict(module.state_dict())
        # A model file stores which weights learn beside the config.
        for name, weight in module.named_parameters():
            again.get_parameter(name).requires_grad_(weight.requires_grad)
        expected = outcome_of(case)
        case.function = again.train(module.training)
        assert difference(outcome_of(case), expected, entry.tolerance) is None
