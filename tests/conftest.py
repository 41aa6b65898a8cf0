import os
from pathlib import Path

import pytest
import torch


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def data_root():
    root = os.environ.get("DECONV_DATA")
    if not root:
        pytest.skip("set DECONV_DATA to the folder of public data sets")
    return Path(root)
