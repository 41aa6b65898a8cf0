import pytest

from .cases import RELEASES


def in_each_release(names, argument="name"):
    """Run a test with each ``release`` and each of ``names(release)`` as its ``argument``."""
    pairs = [
        pytest.param(release, name, id=f"{release.name}-{name}")
        for release in RELEASES
        for name in names(release)
    ]
    return pytest.mark.parametrize(("release", argument), pairs)
