import json

import pytest

from mmd_monitor.__main__ import main


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def compare(capsys):
    """Runs the command. Returns its results, or for status 2 its messages. `out` and `told` keep both outputs."""

    def run(*arguments, status=0):
        assert main(["compare", *arguments, "--json"]) == status
        run.out, run.told = capsys.readouterr()
        return run.told if status == 2 else json.loads(run.out)

    return run
