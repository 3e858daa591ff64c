"""The two examples: configuration, data, the networks, and whole runs."""

import hashlib
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import torch
import wfdb

from examples.timegan_ecg.__main__ import main
from examples.timegan_ecg.config import Config, ConfigError, parse_arguments
from examples.timegan_ecg.data import R_PEAK, DataError, cut_beats, mitbih_beats, toy_beats
from examples.timegan_ecg.download import download
from examples.timegan_ecg.timegan import BeatGenerator, TimeGAN

from .helpers import ROOT, assert_same_weights, curve, run_python, steps
from .output.pages import Page

QUICK = str(ROOT / "configs/quick.yaml")
TINY = [QUICK, "--hidden=4", "--batch-size=8", "--autoencoder-steps=6", "--supervisor-steps=4", "--every=4"]


def settings(tmp_path, text, *arguments, encoding="utf-8"):
    (tmp_path / "c.yaml").write_text(text, encoding=encoding)
    return parse_arguments([str(tmp_path / "c.yaml"), *arguments])[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_config_reads_numbers_as_people_write_them(tmp_path, encoding):
    text = "epsilon: 1e-2  # ε\r\nmax_steps: 2e4\r\nevery: 1_000\r\nseed: 3\r\noutput: 2024\r\npaper_figures: yes"
    config = settings(tmp_path, text, "--seed", "7", encoding=encoding)
    assert (config.epsilon, config.max_steps, config.every, config.seed) == (0.01, 20000, 1000, 7)
    assert (config.output, config.paper_figures) == ("2024", True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nepsilom: 0.1", "line 2: unknown key 'epsilom'. Did you mean 'epsilon'"),
        ("every: often", "every must be a whole number"),
        ("every: 2.5", "every must be a whole number"),
        ("every: 0", "every must be a whole number from 1"),
        ("epsilon: 0,01", "epsilon must be a number"),
        ("epsilon: -1", "epsilon must be a positive"),
        ("epsilon:", "epsilon must be given a value"),
        ("hidden: [1, 2]", "hidden must be a single value"),
        ("paper_figures: 2", "paper_figures must be true or false"),
        ("dataset: mnist", "dataset must be toy or mitbih"),
        ("seed: 1\nseed: 2", "seed is set twice"),
        ("data: /records", "dataset toy reads no folder"),
        ("- seed", "name: value"),
        ("", "name: value"),
        ("seed: [", "not valid YAML"),
    ],
)
def test_config_errors_name_the_key(tmp_path, text, message):
    with pytest.raises(ConfigError, match=message):
        settings(tmp_path, text)


@pytest.mark.parametrize(
    ("encoding", "words"), [("cp1252", "größer … €"), ("cp1251", "порог"), ("shift_jis", "しきい値")]
)
def test_config_reads_comments_in_legacy_code_pages(tmp_path, encoding, words):
    path = tmp_path / "c.yaml"
    path.write_bytes(f"# {words}\ndataset: TOY  # {words}\nseed: 3\n".encode(encoding))
    config = parse_arguments([str(path)])[0]
    assert (config.dataset, config.seed) == ("toy", 3)
    path.write_bytes(f"output: {words}\n".encode(encoding))
    with pytest.raises(ConfigError, match="Save the file as UTF-8"):
        parse_arguments([str(path)])


def test_shipped_configs_load():
    configs = {path.stem: parse_arguments([str(path)])[0] for path in (ROOT / "configs").glob("*.yaml")}
    assert configs["quick"].dataset == "toy"
    assert {name: config.thorough for name, config in configs.items()} == {
        "quick": True,
        "mitbih": True,
        "paper": False,
    }
    assert (configs["paper"].max_steps, configs["paper"].epsilon) == (20000, None)


def test_beats_line_up_whatever_the_rate():
    peaks = np.array([0, 300, 500, 900, 1150])
    signal = np.cos(2 * np.pi * np.interp(np.arange(1151), peaks, range(5)))
    expected = (1 + np.cos(2 * np.pi * (np.arange(64) - R_PEAK) / 64)) / 2
    assert cut_beats(signal, peaks).numpy() == pytest.approx(np.tile(expected, (3, 1)), abs=1e-3)


def test_toy_beats():
    beats = toy_beats()
    assert 460 < len(beats) < 500
    assert beats.mean(0).argmax() == R_PEAK


def test_the_full_database_has_the_papers_count(mitdb):
    beats, symbols = mitbih_beats(mitdb)
    assert beats.shape == (len(symbols), 64) == (109_398, 64)
    assert (beats.min(), beats.max()) == (0, 1)


def write_record(folder):
    """A record like 114, with MLII as its second channel, and one annotation that is not a beat."""
    wave = np.cos(2 * np.pi * np.arange(3000) / 300)
    options = {"units": ["mV"] * 2, "sig_name": ["V5", "MLII"], "fmt": ["212"] * 2, "write_dir": str(folder)}
    wfdb.wrsamp("114", 360, p_signal=np.stack([-wave, wave], 1), **options)
    wfdb.wrann("114", "atr", np.array([300, 600, 700, 900, 1200]), list("NV+NN"), write_dir=str(folder))


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A mirror on loopback. `faults` maps a file to how its next transfer breaks."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    write_record(tmp_path)
    files = {path.name: path.read_bytes() for path in sorted(tmp_path.glob("114.*"))}
    files["SHA256SUMS.txt"] = "".join(f"{hashlib.sha256(v).hexdigest()} {k}\n" for k, v in files.items()).encode()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            mirror.requests.append(name := self.path[1:])
            body, fault = files[name], mirror.faults.pop(name, None)
            self.send_response(503 if fault == "refused" else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write({"cut": body[:20], "garbled": body[::-1]}.get(fault, body))

    with HTTPServer(("127.0.0.1", 0), Handler) as mirror:
        mirror.url, mirror.files, mirror.faults, mirror.requests = (
            f"http://127.0.0.1:{mirror.server_port}",
            files,
            {},
            [],
        )
        threading.Thread(target=mirror.serve_forever, args=[0.01], daemon=True).start()
        yield mirror
        mirror.shutdown()


def test_download_fills_the_cache_once_and_repairs_it(server):
    folder = download(server.url)
    beats, symbols = mitbih_beats(folder)
    assert (symbols.tolist(), beats.argmax(1).tolist()) == (["V", "N"], [R_PEAK] * 2)
    server.requests.clear()
    download(server.url)
    assert server.requests == []
    (folder / "114.dat").write_bytes(b"rotten")
    download(server.url)
    assert server.requests == ["114.dat"]


@pytest.mark.parametrize("fault", ["cut", "garbled", "refused"])
@pytest.mark.parametrize("name", ["114.dat", "SHA256SUMS.txt"])
def test_a_broken_transfer_leaves_no_bad_cache(server, name, fault, tmp_path):
    server.faults[name] = fault
    with pytest.raises(DataError, match="--data"):
        download(server.url)
    kept = {path.name: path.read_bytes() for path in (tmp_path / "cache").rglob("*") if path.is_file()}
    assert kept == ({"114.atr": server.files["114.atr"]} if name == "114.dat" else {})
    assert {path.name: path.read_bytes() for path in download(server.url).iterdir()} == server.files


def test_offline_and_a_wrong_folder_name_the_remedy(server, tmp_path, capsys):
    server.shutdown()
    server.server_close()
    for source in (["--url", server.url], ["--data", str(tmp_path / "nowhere")]):
        assert main([str(ROOT / "configs/mitbih.yaml"), *source]) == 2
        assert "--data" in capsys.readouterr().err


def test_each_phase_trains_its_own_networks():
    gan, beats = TimeGAN(Config(hidden=4)), torch.rand(8, 64)

    def trained(step):
        before = {name: value.clone() for name, value in gan.state_dict().items()}
        step(beats)
        moved = (name for name, value in gan.state_dict().items() if not torch.equal(value, before[name]))
        return {name.removeprefix("beats.").split(".")[0] for name in moved}

    assert trained(gan.autoencoder_step) == {"embedder", "recovery"}
    assert trained(gan.supervisor_step) == {"supervisor"}
    assert trained(gan.joint_step) == {"embedder", "recovery", "generator", "supervisor", "discriminator"}
    gan._adversarial_loss = lambda latents, label: latents[0].mean() * 0 + 0.07  # A winning discriminator.
    assert "discriminator" not in trained(gan.joint_step)


def test_the_supervised_loss_looks_one_step_ahead():
    gan, ramp = TimeGAN(Config(hidden=4)), torch.arange(8.0).view(1, 8, 1)
    gan.beats.supervisor.forward = lambda latent: latent + 1
    assert gan.supervised_loss(ramp) == 0


@pytest.mark.slow
def test_a_run_that_stops_saves_its_results_and_never_overwrites(tmp_path, capsys):
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "earlier").touch()
    options = ["--output", str(tmp_path / "run"), "--epsilon", "2.5", "--thorough", "false", "--paper-figures", "true"]
    assert main([*TINY, *options]) == 0
    printed, folder = capsys.readouterr().out, tmp_path / "run-2"
    assert "Stopped by the rule" in printed
    assert f"tensorboard --logdir {folder}" in printed
    assert printed.endswith(f"{folder / 'report.html'}\n")
    assert "converged" in Page(folder / "report.html")["The training run"].text
    assert {path.stem for path in folder.glob("*.png")} == {"bands", "beats", "witness", "ratios", "embeddings"}
    BeatGenerator(4).load_state_dict(torch.load(folder / "generator.pt", weights_only=True))


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_end(tmp_path, capsys):
    def arguments(name, max_steps):
        return [
            *TINY,
            "--output",
            str(tmp_path / name),
            "--max-steps",
            str(max_steps),
            "--auto",
            "false",
            "--epsilon",
            "0.04",
        ]

    def saved(name):
        return torch.load(tmp_path / name / "checkpoint.pt", weights_only=True)

    assert main([*arguments("cut", 8), "--resume"]) == 2
    assert "no checkpoint" in capsys.readouterr().err
    command = [sys.executable, "-m", "examples.timegan_ecg", *arguments("cut", 2000)]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while not (tmp_path / "cut" / "checkpoint.pt").exists() or saved("cut")["done"] < 18:
            assert process.poll() is None
            time.sleep(0.02)
        process.kill()
    end = saved("cut")["done"] - 10 + 12

    assert main([*arguments("cut", end), "--resume", "--hidden", "5"]) == 2
    assert "hidden = 4" in capsys.readouterr().err
    assert main([*arguments("cut", end), "--resume"]) == main(arguments("whole", end)) == 0
    assert "Ran out of steps" in capsys.readouterr().out
    assert_same_weights(saved("cut")["parts"]["gan"], saved("whole")["parts"]["gan"])
    assert saved("cut")["parts"]["monitor"]["history"] == saved("whole")["parts"]["monitor"]["history"]
    assert curve(tmp_path / "cut", "mmd/upper") == curve(tmp_path / "whole", "mmd/upper")
    assert steps(tmp_path / "cut", "mmd/upper") == list(range(0, end + 1, 4))


@pytest.mark.slow
def test_the_lightning_example_stops_by_the_rule(tmp_path):
    done = run_python("examples/lightning_gan.py", "--output", tmp_path)
    assert "plateau at step" in done.stderr or "converged at step" in done.stderr
    scores = [value for _, value in curve(tmp_path, "mmd/score")]
    assert min(scores) < scores[0] / 10
    assert len(list(tmp_path.glob("mmd-best-*.ckpt"))) == 1
