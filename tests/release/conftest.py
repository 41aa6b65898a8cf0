import pytest
import torch
from safetensors.torch import load_file

from .cases import RELEASES


@pytest.fixture(scope="session")
def as_released():
    """Asserts that an array is a release's stored one of that name, within a share of its largest value."""
    outputs = {release.name: load_file(release.data / "outputs.safetensors") for release in RELEASES}

    def check(release, name, value, tolerance=1e-4):
        expected = outputs[release.name][name]
        limit = tolerance * float(expected.abs().max())
        found = torch.as_tensor(value).detach().float()
        torch.testing.assert_close(found, expected, rtol=0, atol=limit, msg=lambda text: f"{name}: {text}")

    return check
