import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from mmd_monitor._compare import critic

from .helpers import ROOT

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def quick_critic():
    """Trains critics for an eighth of the usual time, in a file whose tests do not depend on what a critic finds."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(critic, "_TRAINING_STEPS", 100)
        yield


@pytest.fixture(params=["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available())
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def mitdb():
    folder = Path(os.environ.get("MITDB", ROOT.parent / "shared" / "mitdb"))
    if not (folder / "100.hea").exists():
        pytest.skip("set MITDB to a folder with the MIT-BIH records")
    return folder


@pytest.fixture(scope="session")
def digits():
    """5,000 MNIST digits of shape (28, 28) in [0, 1], and their labels."""
    from validation.corpora import mnist

    images, labels = mnist()
    return images[:, 0] / 2 + 0.5, labels


# Scripts that tests start. They import what an older torch lacks.
collect_ignore = ["second_device.py", "sharded.py"]
