"""The docs' snippets run, every public name is documented, and an installed package runs the README's snippets."""

import inspect
import re
import shutil
import zipfile

import pytest
import torch

import mmd_monitor
from mmd_monitor import MMDMonitor, Reference
from mmd_monitor._model import plan
from mmd_monitor.lightning import MMDCallback

from .helpers import ROOT, causes, run_python, steps, torchrun
from .lightning_models import pl

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPT = "# train.py\n"  # A snippet that starts so is for torchrun.
RECIPE = "# pip install "  # And one that starts so is run by tests/stacks.


def snippets(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def check_the_recipes(names):
    def cycles(n):
        return torch.sin((torch.randint(24, (n, 1)) + torch.arange(24)) * torch.pi / 12) + 0.3 * torch.randn(n, 24)

    def sentences(n, steps=4):
        return (torch.randint(500, (n, 1)) + 37 * torch.randint(steps, (n, 32)).cumsum(1)) % 500

    def shells(n, radius=1.0):
        return torch.nn.functional.normalize(torch.randn(n, 128, 3), dim=2) * radius * (0.5 + torch.rand(n, 1, 3))

    assert Reference(names["windows"], thorough=True).compare(cycles(2000)).upper < 0.015
    ordered = (cloud := shells(1000)).take_along_dim(cloud[..., 2:].argsort(1), 1)
    for name, real, right, wrong in (
        ("bigrams", sentences(1500), sentences(1000), sentences(1000, steps=500)),
        ("outline", shells(1500), ordered, 1.3 * shells(1000, torch.rand(1000, 128, 1) ** (1 / 3))),
    ):
        reference = Reference(real, features=names[name], thorough=True)
        assert reference.compare(right).upper < 0.02 < 0.1 < reference.compare(wrong).upper, name


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_a_pages_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for snippet in snippets(page):
        if not snippet.startswith((SCRIPT, RECIPE)):
            exec(compile(snippet, page.name, "exec"), names)
    if page.name == "lightning.md":
        assert names["callback"].monitor.should_stop
        assert names["fed"].monitor.should_stop
    elif page.name == "data.md":
        assert causes(names["shuffled"])[0] == ("dependence", "price")
        assert ("labels",) in causes(names["ignoring"])
        assert names["grouped"].compare(1.25**0.5 * torch.randn(4096, 8)).upper < 3 * names["grouped"].noise_floor()
        check_the_recipes(names)
        assert causes(names["swapped"])[0] in [("labels", "4"), ("labels", "9")]
    elif page.name == "findings.md":
        assert causes(names["report"]) == [("missing", "city"), ("shift", "price")]
        assert "'Oslo' in 'city' is missing" in names["monitor"].stop_reason
    elif page.name == "custom.md":
        assert ("shift", "heart_rate") in causes(names["fast"])
        assert causes(names["monitor"].history[0]) == [("constraint", "adds up")]
    elif page.name == "development.md":
        check_the_new_axis_and_check(names, monkeypatch, tmp_path)
    elif page.name in ("README.md", "monitor.md"):
        assert "converged" in names["monitor"].stop_reason
    elif page.name == "recipes.md":
        assert {entry.name for entry in names["ranking"] if entry.report.score < 0.003} == {"EMA", "raw"}
    elif page.name == "html.md":
        assert sorted(path.stem for path in tmp_path.glob("*.html")) == ["one", "ranking", "run"]


@pytest.mark.slow
def test_the_torchrun_snippet(tmp_path):
    (script,) = [s for s in snippets(ROOT / "docs/long-runs.md") if s.startswith(SCRIPT)]
    (tmp_path / "train.py").write_text(script)
    assert torchrun("train.py", cwd=tmp_path).stderr.count("converged at step 10") == 1
    assert steps(tmp_path / "runs", "mmd/upper") == [10]


def test_the_cli_snippet(tmp_path, monkeypatch):
    from lightning.pytorch.cli import LightningCLI

    from .lightning_models import Model

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["train.py"])
    (tmp_path / "gan.yaml").write_text(*snippets(ROOT / "docs/lightning.md", "yaml"))
    cli = LightningCLI(Model, args=["-c", "gan.yaml"], run=False, seed_everything_default=False)
    (callback,) = [c for c in cli.trainer.callbacks if isinstance(c, MMDCallback)]
    assert callback._options.rules == [mmd_monitor.ThresholdRule(0.01, patience=3), mmd_monitor.PlateauRule()]


PUBLIC = [*(getattr(mmd_monitor, name) for name in mmd_monitor.__all__), MMDCallback]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_every_argument_and_member_has_its_place_in_the_api_reference(public):
    assert re.search(rf"^::: mmd_monitor\S*\.{public.__name__}$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    shared = {MMDMonitor: [Reference], MMDCallback: [Reference, MMDMonitor]}.get(public, [])
    explained = re.findall(r"^ +(\w+): ", "\n".join(map(inspect.getdoc, [public, *shared])), re.MULTILINE)
    arguments = [] if public is mmd_monitor.Rule else inspect.signature(public).parameters
    assert [name for name in arguments if not name.startswith("_") and name not in explained] == []
    for name, member in vars(public).items():
        is_own = not name.startswith("_") and not hasattr(pl.Callback, name)
        if is_own and (inspect.isroutine(member) or isinstance(member, property)):
            assert getattr(public, name).__doc__, name


def test_the_code_that_the_development_page_names_exists():
    text = re.sub(r"```.*?```", "", (ROOT / "docs/development.md").read_text(encoding="utf-8"), flags=re.DOTALL)
    sources = {path.relative_to(ROOT).as_posix(): path for path in ROOT.glob("mmd_monitor/**/*.py")}
    for file in re.findall(r"`((?:_\w+/)?\w+\.py)`", text):
        assert any(name.endswith(f"/{file}") for name in sources), file
    code = "".join(path.read_text(encoding="utf-8") for path in sources.values())
    for owner, member in re.findall(r"`([A-Z]\w+)\.(\w+)`", text):
        assert re.search(rf"^class {owner}\b(?:(?!^class ).)*?def {member}\(", code, re.DOTALL | re.MULTILINE), member


def check_the_new_axis_and_check(names, monkeypatch, tmp_path):
    monkeypatch.setattr(plan, "FAMILIES", [*plan.FAMILIES, (names["Largest"], set(plan.DataKind))])
    monkeypatch.setattr(plan, "CHECKS", [*plan.CHECKS, (names["FlatSamples"], set(plan.DataKind))])
    Reference(torch.randn(2000, 200)).save(tmp_path / "reference.pt")
    reference, fresh = Reference.load(tmp_path / "reference.pt"), torch.randn(1000, 200)
    assert not reference.compare(fresh).findings
    assert reference.compare(fresh.clamp(-2.4, 2.4)).findings[0].message == "The peaks are too low."
    fresh[:30] = 0.5
    (failed, *_) = reference.compare(fresh).failed_checks
    assert (failed.subjects, failed.share) == (("flat",), pytest.approx(0.03))

    monkeypatch.setattr(names["FlatSamples"], "mark_count", 2)
    with pytest.raises(RuntimeError, match="FlatSamples declares 2 rows, but gave 1"):
        Reference(torch.randn(2000, 200)).compare(fresh)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_the_readme_from_another_folder(source, tmp_path):
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    if source == "wheel":
        shutil.copytree(ROOT / "mmd_monitor", tmp_path / "clone/mmd_monitor")
        for name in ("pyproject.toml", "README.md", "LICENSE"):
            shutil.copy(ROOT / name, tmp_path / "clone")
        run_python("-m", "pip", "wheel", *offline, tmp_path / "clone", cwd=tmp_path)
        (package,) = tmp_path.glob("*.whl")
        assert "mmd_monitor/py.typed" in zipfile.ZipFile(package).namelist()
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is not a git clone")
    site = tmp_path / "site"
    run_python("-m", "pip", "install", *offline, "--target", site, package, cwd=tmp_path)

    script = f"{''.join(snippets(PAGES[0]))}\nimport mmd_monitor\nprint(mmd_monitor.__file__)"
    done = run_python("-c", script, cwd=tmp_path, PYTHONPATH=str(site))
    assert str(site) in done.stdout
    assert "converged" in done.stderr
    assert "column 1 is too high" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert steps(tmp_path / "runs", "mmd/upper")
    assert (
        "--epsilon" in run_python(site / "bin/mmd-monitor", "compare", "-h", cwd=tmp_path, PYTHONPATH=str(site)).stdout
    )
    if source == "wheel":
        installed, written = (
            {path.relative_to(top) for path in top.glob("mmd_monitor/**/*.py")} for top in (site, ROOT)
        )
        assert installed == written
