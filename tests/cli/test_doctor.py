import pytest

from deconv_torch.cli import main
from deconv_torch.tasks import diagnosis


@pytest.mark.slow
def test_this_device_passes_every_check(capsys, device):
    assert main(["doctor", "--device", str(device)]) == 0
    assert capsys.readouterr().out.count("  ok\n") == len(diagnosis._checks())


def test_a_wrong_result_and_an_error_are_named_and_fail_the_command(capsys, monkeypatch):
    def broken(image, psf):
        raise RuntimeError("no kernel for this device")

    monkeypatch.setattr(
        diagnosis, "_checks", lambda: {"broken": broken, "wrong": lambda image, psf: image * image.itemsize}
    )
    assert main(["doctor", "--device", "cpu"]) == 1
    printed = capsys.readouterr().out
    assert "no kernel for this device" in printed and "differs from the CPU" in printed
