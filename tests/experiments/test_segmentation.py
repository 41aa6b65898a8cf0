import math
import socket
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image

from deconv_torch.errors import DivergenceError
from deconv_torch.experiments import segmentation
from deconv_torch.experiments.segmentation.data import Data
from deconv_torch.experiments.segmentation.fitting import Phase, fit, measure, predict, softmax_loss
from deconv_torch.experiments.segmentation.networks import Layer, Network, Segmenter, SmallCNN
from tests import runs

TINY = (
    "experiment=segmentation data.count=6 data.height=14 data.width=17 network.channels=4 layer.iterations=3 "
    "pretrain.steps=2 finetune.steps=3 finetune.batch=2 study.steps=2 study.iterations=[1,3]"
)


def run(folder, *overrides):
    return runs.run(" ".join([TINY, *overrides]), folder)


@pytest.fixture
def root(tmp_path):
    """Picture i has the grey level i. Its top is sky, its bottom vertical, with a thin line of neither."""
    labels = np.zeros((32, 48), np.uint8)
    labels[16:], labels[3], labels[:, :4] = 2, 1, 255
    for name in "images", "surfaces":
        (tmp_path / "set" / name).mkdir(parents=True)
    for i in range(10):
        Image.new("RGB", (48, 32), (i, i, i)).save(tmp_path / "set" / "images" / f"{i}.png")
        Image.fromarray(labels).save(tmp_path / "set" / "surfaces" / f"{i}.png")
    return tmp_path / "set"


class TestData:
    def test_a_pixel_takes_the_label_that_covers_most_of_it(self, root):
        expected = torch.zeros(8, 12, dtype=torch.long)
        expected[4:], expected[:, 0] = 2, 255
        train, _ = Data(str(root), None, 8, 12, False).load("cpu")
        assert (train.labels == expected).all()

    def test_validation_never_sees_a_test_picture_whatever_the_seed(self, root):
        def names(validate, seed):
            torch.manual_seed(seed)
            parts = Data(str(root), None, 8, 8, validate).load("cpu")
            return [{round(255 * image.mean().item()) for image in part.images} for part in parts]

        (train, test), (rest, validation) = names(False, 1), names(True, 2)
        assert len(test) == 2 and train == set(range(10)) - test
        assert validation and rest == train - validation and validation < train

    @pytest.mark.parametrize(
        ("labels", "message"),
        [(None, "are missing"), (("L", (48, 32), 7), "got 7"), (("RGB", (48, 32)), "one grey channel")],
    )
    def test_bad_labels_are_named(self, root, labels, message):
        path = root / "surfaces" / "4.png"
        path.unlink()
        if labels:
            Image.new(*labels).save(path)
        with pytest.raises(ValueError, match=rf"4\.png.*{message}"):
            Data(str(root), None, 8, 8, False).load("cpu")

    @pytest.mark.slow
    def test_the_stanford_set_splits_as_in_the_paper(self, data_root):
        train, test = Data(str(data_root / "stanford_background"), None, 12, 16, False).load("cpu")
        assert (len(train.images), len(test.images)) == (572, 143)
        top, bottom = (train.labels[:, row].flatten().bincount() for row in (0, -1))
        assert top[0] > bottom[0] and bottom[1] > top[1]


class TestFitting:
    def test_scores_equal_a_count_by_hand(self):
        truth = torch.tensor([[[0, 0, 0, 1, 255]]])
        scores = torch.eye(3)[torch.tensor([[[0, 0, 1, 1, 2]]])].permute(0, 3, 1, 2)
        expected = {"loss": math.log(math.e + 2) - 3 / 4, "accuracy": 75, "iou": 100 * (2 / 3 + 1 / 2) / 2}
        assert measure(scores, truth) == pytest.approx(expected)
        assert softmax_loss(scores, torch.full_like(truth, 255)) == 0
        with pytest.raises(DivergenceError, match="learning rate"):
            measure(scores * math.nan, truth)

    def test_a_network_learns_through_the_layer(self, device):
        train, held = Data(None, 20, 16, 20, False).load(str(device))
        model = Segmenter(SmallCNN(8), Layer(4, 0.6, 8.0, 6.0, "unrolled", 0.01).build()).to(device)
        before = [parameter.clone() for parameter in model.parameters()]
        fit(model, train, Phase(40, 4, 1e-2), layer_lr=0.01, seed=0, report=None)
        commonest = 100 * held.labels.flatten().bincount().max() / held.labels.numel()
        assert measure(predict(model, held.images), held.labels)["accuracy"] > commonest + 20
        assert not any(map(torch.equal, before, model.parameters()))


class TestRun:
    def test_needs_no_data_and_its_parts_are_independent(self, tmp_path):
        both, alone = run(tmp_path / "both"), run(tmp_path / "alone", "parts=[study]")
        assert {path.name for path in (tmp_path / "both").glob("*.png")} == {"examples.png", "iterations.png"}
        assert both["iou_gain"] == both["layer"]["test"]["iou"] - both["plain"]["test"]["iou"]
        assert both["study"]["loss"] == alone["study"]["loss"] and "plain" not in alone

    def test_the_papers_study_starts_every_fit_from_one_weight(self, tmp_path, monkeypatch):
        layers = []
        monkeypatch.setattr(segmentation, "fit", lambda model, *_, **__: layers.append(model.layer))
        run(tmp_path, "parts=[study]", "study.weight=7")
        assert [layer.segmentation.weight.item() for layer in layers] == pytest.approx([7] * 4)
        assert all(layer.gain is None for layer in layers)

    def test_both_arms_start_alike_and_see_the_same_batches(self, tmp_path, root, monkeypatch):
        fits = []

        def watched(model, *arguments, **options):
            seen = [parameter.detach().clone() for parameter in model.network.parameters()]
            hook = model.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
            fit(model, *arguments, **options)
            hook.remove()
            fits.append(seen)

        monkeypatch.setattr(segmentation, "fit", watched)
        options = "parts=[table] layer.gain=null layer.gradient=checkpointed"
        assert run(tmp_path / "run", f"data.root={root}", *options.split())["pictures"]["test"] == 1
        fresh, plain, layer = fits
        torch.testing.assert_close(plain, layer, rtol=0, atol=0)
        assert not torch.equal(fresh[0], plain[0])

    @pytest.mark.parametrize(
        ("override", "message"),
        [
            ("parts=[figure]", "parts must list"),
            ("finetune.steps=0", "finetune.steps"),
            ("study.iterations=[]", "study.iterations"),
            ("layer.gradient=implicit", "layer.gradient"),
            ("network.name=vgg", "network.name"),
            ("network.weights=x.pt", "needs network.name"),
            ("data.count=4", "too few"),
            ("data.root=.", "images and surfaces"),
        ],
    )
    def test_bad_settings_are_named(self, tmp_path, override, message):
        assert message in runs.refusal(f"{TINY} {override}", tmp_path / "run")


@pytest.mark.slow
class TestFCN:
    @pytest.fixture(autouse=True)
    def _offline(self, monkeypatch):
        monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("tried to download"))

    @pytest.mark.parametrize(
        ("name", "save"), [("w.pth", torch.save), ("w.safetensors", safetensors.torch.save_file)]
    )
    def test_takes_the_weights_of_a_network_for_other_labels(self, tmp_path, name, save):
        from torchvision.models.segmentation import fcn_resnet50

        theirs = fcn_resnet50(weights=None, weights_backbone=None, aux_loss=True).state_dict()
        save(theirs, tmp_path / name)
        ours = Network("fcn_resnet50", 1, str(tmp_path / name)).build().state_dict()
        (tmp_path / name).unlink()
        changed = {key for key in ours if not torch.equal(ours[key], theirs[key])}
        assert changed == {"classifier.4.weight", "classifier.4.bias"}

    def test_a_resnet_takes_a_classifiers_weights(self, tmp_path):
        from torchvision.models import resnet18

        theirs = resnet18().state_dict()
        safetensors.torch.save_file(theirs, tmp_path / "w.safetensors")
        ours = Network("resnet18", 1, str(tmp_path / "w.safetensors")).build()
        assert torch.equal(ours.coarse[1].conv2.weight, theirs["layer3.1.conv2.weight"])
        assert ours(torch.rand(2, 3, 37, 50)).shape == (2, 3, 37, 50)

    @pytest.mark.parametrize("name", ["resnet18", "fcn_resnet50"])
    def test_trains(self, tmp_path, name):
        options = f"network.name={name} parts=[table] pretrain.steps=1 finetune.steps=1"
        metrics = run(tmp_path, *options.split())
        assert 0 < metrics["layer"]["train"]["loss"] < math.inf

    @pytest.mark.parametrize(
        ("content", "message"),
        [({"a": Path()}, "other than tensors"), ([1], "state_dict"), ({"a": torch.ones(1)}, "does not fit")],
    )
    def test_refuses_other_files(self, tmp_path, content, message):
        torch.save(content, tmp_path / "w.pt")
        with pytest.raises(ValueError, match=message):
            Network("fcn_resnet50", 1, str(tmp_path / "w.pt")).build()
