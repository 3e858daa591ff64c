"""A CSV gives the table that was saved, and a generated one is read as the real one was."""

import numpy as np
import pandas as pd
import pytest

from mmd_monitor import Reference
from mmd_monitor._command.delimited import read_table

from ..helpers import normal, recorded


def read(text, tmp_path, **options):
    (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return read_table(path, None, None, None, **options)


def floats(columns, n=50, seed=0):
    return pd.DataFrame(normal(n, len(columns), seed=seed).double().numpy(), columns=columns)


def counts(columns):
    return (floats(columns).abs() * 2000).astype(int)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize(
    "table",
    [
        floats([2019, 2020, 2021, 2022]),
        counts([2019, 2020, 2021, 2022]),
        floats([400.5, 412.25, 450.0]),
        floats([0.1, 0.2, 0.5, 0.7, 1.5, 2.5]),
        floats([2, 1]),
        floats([2020]),
        floats(["# of rooms", "x", "y"]),
        floats(["# of rooms"]),
        floats([f"g{i}" for i in range(7000)], n=3),
        floats(["a", "b"], n=5000).assign(note=["ok"] * 7 + ["Smith, John"] + ["ok"] * 4992),
        floats(["a", "b"]).assign(note=["long " * 50_000 + "text", 'two\nlines, "quoted"'] + ["ok"] * 48),
    ],
    ids=lambda table: f"{table.columns[0]} {table.shape} {table.dtypes.iloc[0]}",
)
def test_what_pandas_saved_is_read_exactly(table, index, tmp_path):
    if index and table.shape[1] > 100:
        table = table.iloc[:, :100]
    pd.testing.assert_frame_equal(
        read(table.to_csv(index=index), tmp_path), table.rename(columns=str), check_exact=True
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_first_row_like_the_others_is_a_sample(seed, tmp_path, capsys):
    table = floats(range(1 + seed), seed=seed)
    for rows in (table, (2 * table).round(), table.abs().cumsum(axis=1), table[table.abs() > 0.5]):
        rows = rows.dropna(thresh=max(seed, 1))
        assert len(read(rows.to_csv(index=False, header=False, na_rep="NA"), tmp_path)) == len(rows)
    assert not capsys.readouterr().err


def test_the_header_option_replaces_the_guess(tmp_path):
    assert len(read(floats([2019, 2020]).to_csv(index=False), tmp_path, header="no")) == 51
    assert list(read(floats([0.5, 0.25]).to_csv(index=False), tmp_path, header="yes")) == ["0.5", "0.25"]


@pytest.mark.parametrize("options", [{}, {"delimiter": ","}, {"delimiter": ",", "fmt": "%.4f"}])
def test_numpys_header_matches_the_plain_names_on_either_side(options, compare):
    np.savetxt("numpy.csv", normal(100, 3), header=options.get("delimiter", " ").join("abc"), **options)
    floats([*"abc"], 100, seed=1).to_parquet("plain.parquet")
    for paths in (("numpy.csv", "plain.parquet"), ("plain.parquet", "numpy.csv")):
        assert compare(*paths)[0]["findings"] == []


def test_irregular_rows_far_from_the_top_are_handled(tmp_path):
    rows = "".join(f"{i}.5,x{i % 3},{i}\n" for i in range(600))
    table = read(f'a,b,c\n{rows}# a comment\n,,\na,b,c\n"$1,200.25", "p, q",(7),\n{rows}Total,,9\n', tmp_path)
    assert (len(table), table.iloc[600].tolist()) == (1201, [1200.25, "p, q", -7])
    with pytest.raises(ValueError, match="line 602 has 2 cells"):
        read(f"a,b,c\n{rows}1,2\n{rows}", tmp_path)
    with pytest.raises(ValueError, match="left open"):
        read(f'a,b,c\n{rows}1,x,"2\n{rows}', tmp_path)
    with pytest.raises(ValueError, match="has both"):
        read(f'a,b,c\n{rows}"1,5",x,2\n', tmp_path)


def survey(n, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "smoker": rng.choice(["true", "false"], n),
            "rooms": rng.choice(["1", "2.5", "3"], n),
            "plan": rng.choice(["$5", "$10"], n),
        }
    )


@pytest.mark.parametrize("odd_side", [0, 1])
@pytest.mark.parametrize(
    ("column", "odd"), [("smoker", "unknown"), ("rooms", "many"), ("plan", "free"), ("x", "_RARE_")]
)
def test_one_odd_cell_on_either_side_does_not_fail_a_perfect_generator(column, odd, odd_side, compare):
    tables = [survey(2000, 0).astype(object), survey(1500, 1).astype(object)]
    tables[odd_side].loc[7, column] = odd
    tables[0].to_csv("real.csv", index=False), tables[1].to_csv("made.csv", index=False)
    assert compare("real.csv", "made.csv", "--epsilon", "0.02")[0]["findings"] == []
    tables[1].assign(**{column: tables[1][column][0]}).to_csv("stuck.csv", index=False)
    assert column in compare("real.csv", "stuck.csv", "--epsilon", "0.02", status=1)[0]["findings"][0]["subjects"]


def test_stray_texts_count_as_they_do_in_the_library(compare):
    real, made = floats(["a", "b"], 1000), floats(["a", "b"], 800, seed=1).astype({"a": object})
    real.loc[::20, "a"], made.loc[::20, "a"] = np.nan, [f"bad {i}" for i in range(40)]
    real.to_csv("real.csv", index=False), made.to_csv("made.csv", index=False, sep=";")
    with recorded(UserWarning):
        expected = Reference(real).compare(made)
    (found,) = compare("real.csv", "made.csv")
    assert (found["upper"], found["findings"][0]["subjects"]) == (expected.upper, ["a"])
    assert "such as 'bad 0'" in compare.told


def test_the_real_file_settles_what_a_generated_one_leaves_open(compare):
    rng = np.random.default_rng(0)
    real = pd.DataFrame({"day": pd.Timestamp("2020") + pd.to_timedelta(rng.integers(360, size=900), "D")})
    real["x"] = rng.integers(1, 9000, size=900) / 1000
    made = real[(real.day.dt.day <= 12) & (real.x >= 1)]
    german = {"index": False, "sep": ";", "decimal": ",", "date_format": "%d/%m/%Y", "float_format": "%.3f"}
    real.to_csv("real.csv", **german), made.to_csv("made.csv", **german), made.to_parquet("made.parquet")
    found, expected = compare("real.csv", "made.csv", "made.parquet", "--save", "real.pt")
    assert found["axes"] == expected["axes"] == compare("real.pt", "made.csv")[0]["axes"]


def test_a_file_with_another_delimiter_does_not_inherit_the_decimal_mark(compare):
    table = floats(["a", "b"], 200).abs() + 1
    table.to_csv("real.csv", index=False)
    table.to_csv("made.csv", index=False, sep=";", decimal=",", float_format="%.3f")
    assert "--decimal" in compare("real.csv", "made.csv", status=2)


def test_a_single_column_keeps_its_blanks_and_its_decimal_commas(tmp_path):
    table = floats(["a"], 200).round(2)
    gaps = table.where(table.index.to_frame(name="a") % 3 != 1)
    pd.testing.assert_frame_equal(read(gaps.to_csv(index=False), tmp_path), gaps)
    with pytest.raises(ValueError, match="--decimal comma"):
        read(table.to_csv(index=False, header=False, sep=";", decimal=","), tmp_path)
    for header in (False, ["a"], ["mass, kg"]):
        table.to_csv("table.csv", index=False, header=header, sep=";", decimal=",")
        assert read_table(tmp_path / "table.csv", None, "comma", None).iloc[:, 0].tolist() == table.a.tolist()


def test_an_outlier_in_the_first_row_is_a_sample(tmp_path):
    table = floats(range(3))
    table.iloc[0] = [50.3, -40.1, 77.7]
    assert len(read(table.to_csv(index=False, header=False), tmp_path)) == 50


@pytest.mark.parametrize("values", [["NA", "EU", "None"], [f"{10**19 + i}" for i in range(3)]])
def test_categories_that_look_like_blanks_or_long_numbers_stay_apart(values, compare):
    real, made = (floats(["x"], 900, seed).assign(k=values * 300) for seed in (0, 1))
    real.to_parquet("real.parquet"), real.to_csv("real.csv", index=False), made.to_csv("made.csv", index=False)
    made.assign(k=values[:2] * 450).to_csv("lost.csv", index=False)
    good, lost = compare("real.parquet" if "NA" in values else "real.csv", "made.csv", "lost.csv")
    assert (good["findings"], lost["findings"][0]["kind"]) == ([], "missing")
