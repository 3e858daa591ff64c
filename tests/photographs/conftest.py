import pytest

from .models import save_model


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    """The folder of a tiny ResNet."""
    save_model(folder := tmp_path_factory.mktemp("resnet"))
    return str(folder)
