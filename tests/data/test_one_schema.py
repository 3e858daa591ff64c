"""The real data's schema decides how generated data is read."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import sparse

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor.warnings import MonitorWarning, NonFiniteWarning

from ..helpers import causes, normal, recorded

pytestmark = pytest.mark.usefixtures("quick_critic")

FLAGS = {
    "booleans": lambda flags: flags,
    "numbers": lambda flags: flags.astype(float),
    "texts": lambda flags: flags.astype(str),
    "lower case": lambda flags: np.where(flags, "true", "false"),
    "capitals": lambda flags: pd.array(np.where(flags, "TRUE", "FALSE"), dtype="string"),
    "categories": pd.Categorical,
}


def people(n, seed, form="booleans", share=0.3):
    rng = np.random.default_rng(seed)
    flags = rng.random(n) < share
    table = {"flag": FLAGS[form](flags), "age": rng.normal(40, 9, n) + 20 * flags, "score": rng.normal(600, 50, n)}
    return pd.DataFrame(table)


@pytest.mark.parametrize(
    "role", [{}, {"labels": "flag"}, {"condition": "flag"}, {"condition": ["score", "flag"]}], ids=str
)
@pytest.mark.parametrize("real", FLAGS)
def test_a_boolean_is_the_same_in_every_spelling(real, role, tmp_path):
    Reference(people(1000, 0, real), **role).save(tmp_path / "reference.pt")
    reference = Reference.load(tmp_path / "reference.pt", **role)
    expected = reference.compare(people(600, 1, real))
    assert not expected.findings
    for form in FLAGS:
        assert reference.compare(people(600, 1, form)) == expected
    more_common = reference.compare(people(600, 1, "texts", share=0.6))
    assert more_common.notes if "labels" in role else more_common.findings


def test_a_numeral_among_categories_is_known_by_its_value():
    rooms = np.random.default_rng(0).choice(["01", "2.50", "3", "many"], 2000, p=[0.4, 0.3, 0.29, 0.01])
    reference, generated = Reference(people(2000, 0).assign(rooms=rooms)), people(900, 1)
    texts = rooms[rooms != "many"][-900:]
    expected = reference.compare(generated.assign(rooms=texts))
    assert reference.compare(generated.assign(rooms=texts.astype(float))) == expected
    assert ("missing", "rooms") in causes(reference.compare(generated.assign(rooms=texts.astype(float).round())))


@pytest.mark.parametrize("real_blanks", [0, 0.05])
@pytest.mark.parametrize(("column", "stray"), [("age", "_RARE_"), ("age", {"a": 1}), ("day", "soon"), ("day", 7)])
def test_a_stray_cell_counts_against_its_column_and_the_run_goes_on(column, stray, real_blanks):
    def table(n, seed, blanks, strays=0.0):
        rng = np.random.default_rng(seed)
        rows = people(n, seed + 1).assign(day=pd.Timestamp("2020") + pd.to_timedelta(rng.integers(900, size=n), "D"))
        draws = rng.random(n)
        rows[column] = rows[column].where(draws >= blanks)
        if strays:
            rows[column] = [stray if draw < strays else cell for draw, cell in zip(draws, rows[column], strict=True)]
        return rows

    monitor = MMDMonitor(table(4000, 0, real_blanks), epsilon=0.01)
    assert not monitor.evaluate(table(4000, 5, real_blanks)).findings
    with pytest.warns(MonitorWarning, match=f"column '{column}' holds"):
        report = monitor.evaluate(table(4000, 5, 0, strays=0.05))  # They must not pass for the real blanks.
    assert (causes(report)[0], monitor.should_stop) == (("outliers", column), False)


def test_numbers_that_one_stray_text_has_turned_into_texts_keep_their_values():
    reference, generated = Reference(people(2000, 0)), people(1000, 1)
    texts = [f"{age:,}" for age in generated.age[:-1]]
    with recorded(MonitorWarning):
        found = reference.compare(pl.from_pandas(generated).with_columns(age=pl.Series([*texts, "old"])))
    assert found == reference.compare(generated.assign(age=[*generated.age[:-1], None]))


@pytest.mark.parametrize("thorough", [False, True])
def test_infinity_in_a_generated_table_warns_each_time_unless_the_real_one_has_it(thorough):
    def infinite(table):
        return table.assign(score=table.score.where(table.index % 20 > 0, -np.inf))

    monitor = MMDMonitor(people(1000, 0), thorough=thorough)
    for _ in range(2):
        with pytest.warns(NonFiniteWarning, match="'score' is infinite"):
            monitor.evaluate(infinite(people(500, 1)))
    with recorded(NonFiniteWarning) as caught:
        Reference(infinite(people(1000, 0)), thorough=thorough).compare(infinite(people(500, 1)))
    assert not caught


CONDITIONS = {
    "frame": lambda size: size,
    "array": lambda size: size.to_numpy(),
    "tensor": lambda size: torch.tensor(size.to_numpy()),
    "numbered": lambda size: pd.DataFrame(size.to_numpy()),
    "objects": lambda size: size.to_numpy(object),
}


@pytest.mark.parametrize("real", CONDITIONS)
def test_a_conditions_columns_are_matched_in_every_form(real):
    def draw(n, seed):
        rng = np.random.default_rng(seed)
        size = pd.DataFrame(rng.normal(size=(n, 3)), columns=["width", "depth", "height"])
        return size.to_numpy() * [2, -1, 0] + 0.3 * rng.normal(size=(n, 3)), size

    (x, real_size), (y, size) = draw(2000, 0), draw(1000, 1)
    reference = Reference((x, CONDITIONS[real](real_size)), condition=1)
    reports = [reference.compare((y, form(size))) for form in CONDITIONS.values()]
    assert reports == reports[:1] * len(CONDITIONS)
    assert reports[0].upper < 0.02
    assert (reference.compare((y, size[["height", "width", "depth"]])) == reports[0]) == (real == "frame")


def test_a_column_of_nothing_but_texts_is_an_error_only_outside_a_run():
    monitor = MMDMonitor(people(500, 0), lambda n: people(n, 1).assign(age="old"), every=1, num_samples=100)
    with pytest.warns(MonitorWarning, match="such as 'old'"):
        monitor.step()
    assert monitor.history[0].findings[0].subjects == ("age",)
    with pytest.raises(ValueError, match="none that can be read"):
        monitor.reference.compare(people(100, 1).assign(age="old"))


GROUPED = {
    "pair": (lambda x, ids: (x, ids), {"groups": 1}),
    "list with texts": (lambda x, ids: [x.numpy(), [f"patient {i}" for i in ids.tolist()]], {"groups": 1}),
    "scalars": (lambda x, ids: (x[:, 0], ids), {"groups": -1}),
    "counts": (lambda x, ids: (x[:, 0].mul(9).long(), ids), {"groups": 1}),
    "groups first": (lambda x, ids: (ids, x), {"key": 1, "groups": 0}),
    "with labels": (lambda x, ids: (x, ids % 2, ids), {"labels": 1, "groups": 2}),
    "function": (lambda x, ids: (x, ids), {"groups": lambda batch: batch[1]}),
    "frame": (lambda x, ids: (pd.DataFrame(x.numpy(), columns=[*"abc"]), pd.Series(ids)), {"groups": 1}),
    "one array": (
        lambda x, ids: torch.cat([x, ids[:, None]], 1),
        {"key": lambda rows: rows[:, :-1], "groups": lambda rows: rows[:, -1]},
    ),
}


@pytest.mark.parametrize("name", GROUPED)
def test_generated_data_may_have_groups_as_the_real_data_has(name):
    (form, options), ids, y = GROUPED[name], torch.arange(1000) // 2, normal(400, 3, seed=1)
    reference = Reference(form(normal(1000, 3), ids), **options)
    alone = {"scalars": y[:, 0], "counts": y[:, 0].mul(9).long(), "with labels": (y, ids[:400] % 2)}.get(name, y)
    assert reference.compare(form(y, ids[:400])) == reference.compare(alone)
    if name not in ("with labels", "counts"):
        assert reference.compare(alone.split(200)) == reference.compare(alone)  # Two batches stay two batches.


def counts(n, seed):
    return np.random.default_rng(seed).poisson(0.1, (n, 50)).astype("float32")


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix, sparse.lil_matrix])
def test_a_sparse_matrix_gives_the_result_of_the_dense_one(form):
    real, generated = counts(600, 0), 2 * counts(300, 1)
    expected = Reference(real, thorough=True).compare(generated)
    reference = Reference(form(real), thorough=True)
    assert reference.compare(form(generated)) == expected
    assert reference.compare([form(generated[:100]), form(generated[100:])]).upper == pytest.approx(expected.upper)
    assert MMDMonitor(reference, lambda n: form(generated), num_samples=300).evaluate().axes == expected.axes
    through_features = Reference(real, features=lambda x: form(x.numpy())).compare(generated)
    assert through_features.upper == pytest.approx(Reference(real).compare(generated).upper)


@pytest.mark.slow
def test_a_sparse_matrix_is_never_dense_as_a_whole(monkeypatch):
    rows, to_array = [], sparse.csr_matrix.toarray
    monkeypatch.setattr(sparse.csr_matrix, "toarray", lambda self: rows.append(self.shape[0]) or to_array(self))
    matrix = sparse.csr_matrix((np.ones(3000, "float32"), (np.arange(3000), np.arange(3000) % 1000)), (3000, 4096))
    Reference(matrix).compare(matrix)
    assert max(rows) <= 512


@pytest.mark.parametrize("options", [{"features": torch.tanh}, {"kind": "embedding"}, {"as an array": True}])
def test_a_stray_text_ends_no_run_where_a_table_is_read_as_an_array(options):
    real, generated = (pd.DataFrame(normal(300, 3, seed=seed).numpy(), columns=[*"abc"]) for seed in (0, 1))
    monitor = MMDMonitor(real.to_numpy()) if "as an array" in options else MMDMonitor(real, **options)
    assert monitor.evaluate(generated.astype(str)).upper == pytest.approx(monitor.evaluate(generated).upper, rel=1e-3)
    with pytest.warns(NonFiniteWarning):
        assert monitor.evaluate(generated.assign(a=["_RARE_", *generated.a[1:]])).upper == np.inf


@pytest.mark.parametrize("odd", ["unknown", "soon"])
def test_real_dates_with_a_few_texts_among_them_stay_dates(odd):
    def days(n, seed, later=0):
        offsets = np.random.default_rng(seed).integers(300, size=n) + later
        return people(n, seed + 1).assign(day=pd.Timestamp("2020") + pd.to_timedelta(offsets, "D"))

    real = days(2000, 0).astype({"day": object})
    real.loc[:2, "day"] = odd
    reference = Reference(real)
    assert not reference.compare(days(1000, 5)).findings
    assert ("shift", "day") in causes(reference.compare(days(1000, 5, later=60)))


def test_one_hot_labels_in_frames_are_matched_by_name():
    def draw(n, seed):
        classes = np.random.default_rng(seed).choice([*"abc"], n)
        return normal(n, 2, seed=seed) + 3 * torch.tensor(classes == "c")[:, None], pd.get_dummies(classes)

    reference, (y, labels) = Reference(draw(1500, 0), labels=1, thorough=True), draw(900, 1)
    assert reference.compare((y, labels[[*"cab"]])) == reference.compare((y, labels.to_numpy()))
    kept = ~labels.a.to_numpy()
    assert causes(reference.compare((y[kept], labels.loc[kept, [*"bc"]])))[0] == ("missing", "0")
