import json
import os
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from scipy import sparse

from mmd_monitor import Reference
from mmd_monitor.__main__ import main
from mmd_monitor._command import files

from ..helpers import ROOT, full_disk, normal, run_python


def test_it_ranks_plots_and_sets_the_exit_status(compare, capsys, tmp_path):
    real, sets = normal(2000, 4), {"off.npy": normal(900, 4, seed=1) + 0.5, "./good.npy": normal(900, 4, seed=2)}
    for path, samples in {"real.npy": real, "copy.npy": real[:900], **sets}.items():
        np.save(path, samples)
    found, reference = compare("real.npy", *sets, "--save", "real.pt"), Reference(real, thorough=True)
    for result, (path, samples) in zip(found, sets.items(), strict=True):
        report = reference.compare(samples)
        assert [result[key] for key in ("path", "upper", "score", "copied")] == [path, report.upper, report.score, 0]
        assert list(result["axes"]) == list(report.axes)
    assert compare("real.pt", *sets, "--epsilon", "0.03", status=1) == found
    assert main(["compare", "real.pt", "copy.npy", *sets, "--epsilon", "9", "--plot", "best.png"]) == 1
    out, err = capsys.readouterr()
    assert [line.split()[-1] for line in out.splitlines()[-3:]] == ["./good.npy", "off.npy", "copy.npy"]
    assert "near copies" in err
    assert Image.open(tmp_path / "best.png").width > 300


def test_it_marks_ties(compare, capsys):
    for seed, (name, shift) in enumerate({"real": 0, "a": 0.3, "b": 0.3, "worse": 1}.items()):
        np.save(name, normal(900, 4, seed=seed) + shift)
    paths = ["real.npy", "a.npy", "worse.npy", "b.npy"]
    assert [(each["tied"], each["verdict"]) for each in compare(*paths)] == [
        (t, "different") for t in (True, False, True)
    ]
    assert compare(*paths[:2])[0]["tied"] is None
    main(["compare", *paths])
    *_, first, second, third, note = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in (first, second, third)] == ["1=", "1=", "3"]
    assert "tied" in note


def test_entries_of_archives(compare, monkeypatch):
    monkeypatch.setattr(files, "_IN_MEMORY", 1000)
    (x, y), classes = (normal(600, 3, seed=seed) for seed in (0, 1)), torch.arange(600) % 2
    np.savez_compressed("real.npz", x=x, digit=classes, other=y)
    torch.save({"x": y, "digit": classes}, "made.pt")
    (found,) = compare("real.npz", "made.pt", "--key", "x", "--labels", "digit")
    assert found["upper"] == Reference((x, classes), labels=1, thorough=True).compare((y, classes)).upper


def test_nested_folders_of_images_with_stray_files(compare, tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(2, 120, 6, 6), dtype="u1")
    for side, images in zip(("real", "made"), pixels, strict=True):
        for i, image in enumerate(images):
            path = tmp_path / side / "ab"[i // 60] / f"{i:03}.{'PNG' if i % 2 else 'bmp'}"
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).convert("L" if side == "real" else "RGB").save(path)
        (tmp_path / side / "notes.txt").write_text("no image")
        (tmp_path / side / "a/._000.bmp").write_text("no image")
    expected = Reference(pixels[0], thorough=True).compare(pixels[1]).upper
    assert compare("real", "made")[0]["upper"] == pytest.approx(expected)
    assert "label" in compare("real", "made", "--labels", "folder")[0]["axes"]
    Image.new("L", (9, 7)).save("made/wide.png")
    assert "--size" in compare("real", "made", status=2)
    assert compare("real", "made", "--size", "6")
    (tmp_path / "made/broken.jpg").write_text("no image")
    assert "broken.jpg" in compare("real", "made", status=2)


def table(seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "größe": np.where(rng.random(300) < 0.1, np.nan, rng.lognormal(7, 1, 300).round(2)),
            "town": rng.choice(["Köln", "Rome, IT"], 300),
            "count": rng.poisson(3, 300),
            "day": pd.Timestamp("2020") + pd.to_timedelta(rng.integers(900, size=300), "D"),
        }
    )


SAVED = {
    "clean": lambda t: t.to_csv(index=False).encode(),
    "German": lambda t: t.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y").encode(),
    "mark and index": lambda t: t.to_csv().encode("utf-8-sig"),
    "tabs": lambda t: t.to_csv(index=False, sep="\t", na_rep="N/A").encode(),
    "title and empty rows": lambda t: f"Report, May\n,,,\n{t.to_csv(index=False)},,,\n\n".replace(
        "\n", "\r\n\r\n"
    ).encode(),
    "thousands": lambda t: t.to_csv(index=False, float_format="{:,.2f}".format).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_csv_as_people_save_it_gives_the_result_of_the_table(way, compare, tmp_path):
    (tmp_path / "real.CSV").write_bytes(SAVED[way](table(0)))
    (tmp_path / "made.csv").write_bytes(SAVED[way](table(1)))
    table(1).set_index(np.arange(300)[::-1] ** 2).to_parquet("made.parquet")
    expected = Reference(table(0)).compare(table(1))
    for found in compare("real.CSV", "made.csv", "made.parquet"):
        assert {name: axis["upper"] for name, axis in found["axes"].items()} == pytest.approx(
            {name: estimate.upper() for name, estimate in expected.axes.items()}
        )


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_another_encoding_is_asked_for_and_then_read(encoding, compare):
    table(0).to_csv("plain.csv", index=False), table(0).to_csv("other.csv", index=False, encoding=encoding)
    assert "--encoding" in compare("other.csv", "other.csv", status=2)
    expected = compare("plain.csv", "plain.csv")[0]["axes"]
    assert compare("other.csv", "other.csv", "--encoding", encoding)[0]["axes"] == expected


@pytest.mark.parametrize(
    ("cells", "flag"), [("1,{:03}", ["--decimal", "comma"]), ("01/02/2{:03}", ["--dates", "day-first"])]
)
def test_what_is_ambiguous_is_asked(cells, flag, compare, tmp_path):
    (tmp_path / "t.csv").write_text("a;b\n" + "".join(f"{cells.format(i)};{i % 7}\n" for i in range(100)))
    assert flag[0] in compare("t.csv", "t.csv", status=2)
    assert compare("t.csv", "t.csv", *flag)


BAD = {
    "absent.npy": (lambda path: None, "no such file"),
    "cut.npy": (lambda path: path.write_bytes(b"\x93NUMPY\x01"), "Save one again"),
    "objects.npy": (lambda path: np.save(path, np.array([{}] * 9)), "array of numbers"),
    "shape.npy": (lambda path: np.save(path, np.ones((9, 5))), "shape (5,)"),
    "nan.npy": (lambda path: np.save(path, np.full((9, 2), np.nan)), "NaN"),
    "two.npz": (lambda path: np.savez(path, a=[1], b=[2]), "--key"),
    "text.npz": (lambda path: path.write_text("text"), "damaged"),
    "module.pt": (lambda path: torch.save(torch.nn.Linear(2, 2), path), "could run code"),
    "ragged.csv": (lambda path: path.write_text("a,b\n1,2\n1,2\n1,2,3\n1,2\n"), "line 4"),
    "empty.csv": (lambda path: path.touch(), "empty"),
    "text.parquet": (lambda path: path.write_text("text"), "Parquet"),
    "sheet.xlsx": (lambda path: path.touch(), "Give .npy"),
    "folder": (lambda path: path.mkdir(), "no images"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_input_gets_one_line_that_names_the_file(name, compare, tmp_path):
    np.save("real.npy", normal(60, 2))
    BAD[name][0](tmp_path / name)
    (line,) = compare("real.npy", name, status=2).splitlines()
    assert line.startswith(f"mmd-monitor: {name}: ")
    assert BAD[name][1] in line


def test_a_missing_header_and_another_range_are_named(compare, capsys):
    table(0).to_csv("real.csv", index=False)
    table(1).to_csv("bare.csv", index=False, header=False)
    assert "header" in compare("real.csv", "bare.csv", status=2)
    np.save("real.npy", torch.randint(17, (200, 4, 4)))
    np.save("unit.npy", torch.rand(200, 4, 4))
    assert "this is a table" in compare("real.npy", "real.csv", status=2)
    main(["compare", "real.npy", "unit.npy"])
    assert "range [0, 16]" in capsys.readouterr().err


def test_save_replaces_only_a_reference_and_groups_are_not_ignored(compare):
    for seed, path in enumerate(("real.npy", "first.npy", "second.npy")):
        np.save(path, normal(200, 3, seed=seed))
    assert "would overwrite" in compare("real.npy", "--save", "first.npy", "second.npy", status=2)
    assert np.array_equal(np.load("first.npy"), normal(200, 3, seed=1))
    for _ in range(2):
        compare("real.npy", "first.npy", "--save", "real.pt")
    assert "saved without --groups" in compare("real.pt", "first.npy", "--groups", "patient", status=2)


def test_numpys_header_is_read_and_a_size_or_a_sparse_tensor_gets_its_remedy(compare):
    pd.DataFrame(normal(200, 3).numpy(), columns=[*"abc"]).to_csv("real.csv", index=False)
    np.savetxt("made.csv", normal(200, 3, seed=1), delimiter=",", header="a,b,c")
    assert compare("real.csv", "made.csv")[0]["axes"]["a"]["lower"] < 0
    torch.save(normal(200, 3).to_sparse(), "sparse.pt")
    assert "to_dense()" in compare("real.csv", "sparse.pt", status=2)
    np.save("small.npy", normal(100, 1, 4, 4))
    np.save("large.npy", normal(100, 1, 6, 6))
    assert "the shape (n, 1, 4, 4)" in compare("small.npy", "large.npy", status=2)


def test_a_missing_reader_gives_its_install_command(compare, monkeypatch):
    table(0).to_parquet("t.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    assert "pip install pyarrow" in compare("t.parquet", "t.parquet", status=2)


def test_slow_work_shows_its_progress_in_a_log(monkeypatch, capsys):
    monkeypatch.setattr("mmd_monitor._common.progress._DELAY", 0)
    monkeypatch.setattr("mmd_monitor._common.progress._INTERVAL", 0)
    np.save("real.npy", normal(60, 2))
    main(["compare", "real.npy", "real.npy"])
    assert "reading the generated samples, 100%" in capsys.readouterr().err


def test_help_does_not_wait_for_torch():
    done = run_python("-X", "importtime", "-m", "mmd_monitor", "compare", "--help")
    assert "--epsilon" in done.stdout
    assert "torch" not in done.stderr


def test_kind_replaces_the_guess_and_json_has_the_findings(compare):
    real, generated = normal(900, 200), normal(500, 200, seed=1) * 1.5
    np.save("real.npy", real), np.save("generated.npy", generated)
    (found,) = compare("real.npy", "generated.npy", "--kind", "embedding", "--save", "real.pt")
    expected = Reference(real, kind="embedding").compare(generated).to_dict()
    assert expected["findings"]
    assert {key: found[key] for key in expected} == expected
    assert "saved without --kind series" in compare("real.pt", "generated.npy", "--kind", "series", status=2)
    assert "or change --kind." in compare("real.npy", "generated.npy", "--kind", "images", status=2)


def test_a_missing_matplotlib_is_named_before_any_data_is_read(compare, monkeypatch, tmp_path):
    (tmp_path / "damaged.npy").write_text("no array")
    monkeypatch.delitem(sys.modules, "mmd_monitor._show", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in compare("damaged.npy", "damaged.npy", "--plot", "best.png", status=2)
    assert "pip install matplotlib" in compare("damaged.npy", "damaged.npy", "--html", "report.html", status=2)


def test_a_bad_file_loses_no_other_result(compare, capsys, tmp_path):
    for seed, path in enumerate(("real.npy", "first.npy", "last.npy")):
        np.save(path, normal(200, 3, seed=seed))
    np.save("nan.npy", normal(200, 3) / 0)
    (tmp_path / "cut.npz").write_text("PK")
    expected = compare("real.npy", "first.npy", "last.npy")
    told = compare(
        "real.npy", "absent.npy", "first.npy", "nan.npy", "cut.npz", "last.npy", "--epsilon", "1e-9", status=2
    )
    assert json.loads(compare.out) == expected
    assert [line.split(": ")[1] for line in told.splitlines()[:3]] == ["absent.npy", "nan.npy", "cut.npz"]
    assert main(["compare", "real.npy", "nan.npy", "last.npy", "--plot", "best.png"]) == 2
    assert capsys.readouterr().out.startswith("last.npy\n")
    assert (tmp_path / "best.png").exists()


def test_a_full_disk_is_named_and_the_result_is_still_printed(compare):
    np.save("real.npy", normal(200, 3))
    with full_disk():
        assert "real.pt: the disk is full" in compare("real.npy", "real.npy", "--save", "real.pt", status=2)
    assert json.loads(compare.out)[0]["path"] == "real.npy"


def test_a_closed_pipe_ends_it_quietly():
    np.save("real.npy", normal(60, 2))
    reading, writing = os.pipe()
    os.close(reading)
    command, env = [sys.executable, "-m", "mmd_monitor", "compare", "real.npy", "real.npy"], {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, env=os.environ | env, text=True)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, "")


def test_each_file_gets_its_own_warning(compare):
    np.save("real.npy", torch.randint(256, (200, 4, 4), dtype=torch.uint8))
    for path in "abc":
        np.save(path, torch.rand(200, 4, 4))
    compare("real.npy", "a.npy", "b.npy", "c.npy")
    assert compare.told.count("range [0, 255]") == 3


@pytest.mark.parametrize(
    "option", ["--size 8", "--key x", "--decimal point", "--dates month-first", "--encoding latin-1", "--header yes"]
)
def test_an_option_without_effect_says_so(option, compare):
    flag, _ = option = option.split()
    np.save("real.npy", normal(60, 2))
    compare("real.npy", "real.npy", *option)
    assert f"{flag} has no effect" in compare.told
    table(0).to_csv("real.csv", index=False, sep=";", decimal=",", date_format="%d/%m/%Y")
    compare("real.csv", "real.csv", *option)  # The file shows other conventions than these.
    assert ("has no effect" in compare.told) == (flag not in ("--header", "--encoding"))
    compare("real.csv", "real.csv", "--decimal", "comma", "--dates", "day-first", "--encoding", "utf-8")
    assert "has no effect" not in compare.told


def test_a_saved_reference_remembers_how_its_files_were_read(compare, tmp_path):
    for side, size in (("real", 9), ("made", 12)):
        for i in range(80):
            (folder := tmp_path / side / "ab"[i % 2]).mkdir(parents=True, exist_ok=True)
            Image.fromarray(torch.randint(256, (size, size), dtype=torch.uint8).numpy()).save(folder / f"{i}.png")
    expected = compare("real", "made", "--size", "6", "--labels", "folder", "--save", "real.pt")
    assert compare("real.pt", "made", "--save", "again.pt") == compare("again.pt", "made") == expected
    assert "no effect" not in compare.told
    assert "saved with --size 6" in compare("real.pt", "made", "--size", "8", status=2)
    compare("real.pt", "made", "--seed", "3")
    assert "--seed has no effect" in compare.told


@pytest.mark.parametrize("order", "CF")
def test_a_large_entry_is_read_without_opening_a_temporary_file_by_name(order, compare, monkeypatch):
    """Windows does not allow that."""
    np.savez_compressed("real.npz", np.asarray(normal(200, 3), ">f8", order))
    np.save("made.npy", normal(200, 3, seed=1))
    expected = compare("real.npz", "made.npy")
    monkeypatch.setattr(files, "_IN_MEMORY", 1000)
    monkeypatch.setattr(tempfile, "NamedTemporaryFile", None)
    assert compare("real.npz", "made.npy") == expected


def test_a_saved_sparse_matrix_is_read(compare):
    counts = np.random.default_rng(0).poisson(0.5, (2, 200, 6))
    sparse.save_npz("real.npz", sparse.csr_matrix(counts[0])), sparse.save_npz("made.npz", sparse.coo_matrix(counts[1]))
    assert compare("real.npz", "made.npz")[0]["upper"] == Reference(counts[0], thorough=True).compare(counts[1]).upper
