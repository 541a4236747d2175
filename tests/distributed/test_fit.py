"""A fit to parts, on Dask's local scheduler."""

import pickle
import tempfile
import weakref

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skrecur
from skrecur import AndersenGillRate, MeanCumulativeFunction, distributed
from skrecur._utils import progress
from skrecur._utils.notes import listening
from skrecur.distributed import _survey
from skrecur.effects import adjusted_means
from skrecur.events import from_event_log, from_intervals, from_tables, from_times, to_panels
from skrecur.prediction import forecast
from tests.distributed.cases import COVARIATES, OPTIONS, ROLES, assert_same, cut, registry

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


def in_memory(estimator, frame, **options):
    with listening():
        X, y = from_intervals(frame, **OPTIONS | options, sort=True)
        weight = X.pop("weight")
        return clone(estimator).fit(X, y, sample_weight=weight), X[weight > 0], y[weight > 0]


def in_parts(estimator, table, shuffle=True, **options):
    parts = distributed.partition(from_intervals, table, shuffle=shuffle, **OPTIONS | options)
    with listening():
        return distributed.fit(clone(estimator), parts, sample_weight="weight")


@pytest.mark.parametrize("strata", [None, "site", ["sex", "site"]])
@pytest.mark.parametrize("subjects", [[], [0, 1, 2, 3, 3, 4, 5, 6, 7, 8, 150]], ids=["one", "tiny"])
def test_it_agrees_with_the_fit_in_memory_however_subjects_are_divided(strata, subjects):
    frame, estimator = registry(), AndersenGillRate(strata=strata)
    model = in_parts(estimator, cut(frame, subjects), shuffle=False)
    assert "arm[Active]" in model.summary().index
    assert_same(pickle.loads(pickle.dumps(model)), *in_memory(estimator, frame))


def test_rows_in_any_order_from_parquet_with_many_sites_and_a_redundant_column(tmp_path):
    frame = registry(1500, 25).assign(copy=lambda f: 2 * f["sex"], same=3.0)
    dd.from_pandas(frame.sample(frac=1, random_state=0), 5, sort=False).to_parquet(tmp_path)
    options = {"covariates": [*COVARIATES, "copy", "same"]}
    model = in_parts(AndersenGillRate(), dd.read_parquet(tmp_path), **options)
    assert "Dropped 'copy', 'same'" in model.notes_[-1]
    assert_same(model, *in_memory(AndersenGillRate(), frame, **options))


@pytest.mark.parametrize("groups", [[], ["arm"], ["sex", "arm"]])
@pytest.mark.parametrize("measure", ["count", "amount"])
def test_mean_functions(groups, measure):
    frame, estimator = registry(), MeanCumulativeFunction(measure=measure)
    frame["cost"] = frame["event"] * (1 + frame["stop"] % 7)
    options = {"covariates": [*groups, "weight"], "reference": None, "amount": "cost"}
    model, (whole, X, y) = (
        in_parts(estimator, cut(frame, [1, 2, 100]), **options),
        in_memory(estimator, frame, **options),
    )
    pd.testing.assert_frame_equal(model.summary(), whole.summary(), rtol=1e-8)
    if measure == "count":
        assert_same(model, whole, X, y)


def test_two_tables_whose_ids_have_other_names_and_types():
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {"id": np.arange(200, dtype="int32"), "end": 100, "arm": np.arange(200) % 3 + 1}
    )
    events = pd.DataFrame(
        {"who": rng.integers(150, size=300) * 1.0, "day": rng.integers(1, 99, 300)}
    )
    options = {"subject": "id", "event_subject": "who", "time": "day", "follow_up": "end"}
    options |= {"covariates": ["arm"], "reference": {"arm": 2}}
    tables = dd.from_pandas(people, 3), dd.from_pandas(events, 7)
    model = distributed.fit(
        AndersenGillRate(), distributed.partition(from_tables, *tables, **options)
    )
    X, y = from_tables(people, events, **options)
    assert_same(model, AndersenGillRate().fit(X, y), X, y)
    with pytest.raises(ValueError, match="3, 7 partitions"):
        distributed.partition(from_tables, *tables, shuffle=False, **options)


def test_times_that_differ_by_rounding_between_parts_are_one():
    times, ends = [[0.1 + 0.2], [0.3, 0.5], [], [0.7], [0.3], [0.2]], [0.1 * 7, 1, 0.3, 0.7, 0.5, 1]
    X = pd.DataFrame({"arm": [0, 1] * 3})
    frame = X.assign(id=range(6), day=times, end=ends).explode("day").astype({"day": float})
    options = {"subject": "id", "time": "day", "follow_up": "end", "covariates": ["arm"]}
    parts = distributed.partition(from_event_log, cut(frame, range(1, 6)), shuffle=False, **options)
    with listening():
        y = from_times(times, ends)
        assert_same(distributed.fit(AndersenGillRate(), parts), AndersenGillRate().fit(X, y), X, y)


def test_parts_of_ones_own_keep_the_order_of_their_categories():
    frame = registry().query("weight > 0").sort_values("arm", kind="stable")
    options = OPTIONS | {"covariates": ["arm", "dose"], "sort": True}
    pieces = frame[frame["arm"] != "low"], frame[frame["arm"] != "Active"]
    pieces = [
        piece[(piece["arm"] != "Placebo") | (piece["id"] % 2 == k)]
        for k, piece in enumerate(pieces)
    ]
    parts = [dask.delayed(from_intervals)(piece, **options) for piece in pieces]
    X, y = from_intervals(frame, **options)
    assert_same(distributed.fit(AndersenGillRate(), parts), AndersenGillRate().fit(X, y), X, y)


def test_a_subject_in_two_parts_is_named(monkeypatch):
    monkeypatch.setattr(_survey, "_BATCH", 50)
    frame = registry().assign(id=lambda f: "P" + f["id"].astype(str), weight=1)
    row = frame["id"].duplicated().idxmax()
    table = dd.from_delayed([dask.delayed(frame[:row]), dask.delayed(frame[row:])], frame[:0])
    with pytest.raises(
        ValueError, match=f"subject '{frame['id'][row]}' are in parts 0, 1 .* shuffle"
    ):
        in_parts(AndersenGillRate(), table, shuffle=False)


@pytest.mark.parametrize(
    ("column", "problem"), [("stop", "'stop' has missing"), ("dose", "'dose' of X has missing")]
)
def test_an_error_names_the_part_and_its_subjects(column, problem):
    frame = registry().assign(weight=1).astype({column: float})
    frame.loc[len(frame) - 1, column] = np.nan
    pattern = rf"In part 2 .* which has subjects \d+, .*{problem}.* subject {frame['id'].iloc[-1]}"
    with pytest.raises(ValueError, match=pattern):
        in_parts(AndersenGillRate(), cut(frame, [100, 200]), shuffle=False)


def test_the_warnings_of_parts_reach_the_user_once_and_clean_data_have_none():
    frame = registry().assign(weight=1.0)
    assert not in_parts(AndersenGillRate(), cut(frame, [100, 200])).notes_
    frame.loc[frame["id"] % 20 == 0, "dose"] = np.nan
    frame.loc[frame["id"] == 1001, "site"] = "rare"
    notes = in_parts(AndersenGillRate(), cut(frame, [100, 200]), False, missing="drop").notes_
    assert notes[0].startswith("In part 0: Left out")
    assert notes[0].endswith("In all, 3 parts gave such a warning, and left out 15.")
    assert "Fewer than 10 subjects have 'rare' in column 'site'" in notes[1]


@pytest.mark.parametrize(
    ("estimator", "remedy"),
    [
        (AndersenGillRate("efron"), "Say ties='breslow'"),
        (AndersenGillRate(cov_type="jackknife"), "Say cov_type='robust'"),
        (AndersenGillRate(alpha=1), "Say alpha=0"),
        (MeanCumulativeFunction("ghosh-lin"), "Say terminal='censor'"),
        (skrecur.SharedFrailty(), "a sample of the subjects in memory"),
        (make_pipeline(AndersenGillRate()), "derived columns in the Dask frame"),
    ],
)
def test_options_that_it_cannot_take(estimator, remedy):
    with pytest.raises(ValueError, match=remedy):
        distributed.fit(estimator, [])


def test_data_that_it_cannot_take(monkeypatch):
    frame = registry()
    X, y = from_intervals(frame, **ROLES, covariates=["sex"], sort=True)
    whole = from_times([[1.0], [2.0]], [4, 4])
    refused = {
        "exact times": [(None, to_panels(whole, [2, 4]))],
        "same columns": [(X[:9], y[:9]), (None, y[9:])],
        "numbers in some parts": [(X[:9], y[:9]), (X[9:].astype(str), y[9:])],
        "no events": [(X[y["count"] == 0], y[y["count"] == 0])],
        "must be a pair": [y],
    }
    for pattern, parts in refused.items():
        with pytest.raises(ValueError, match=pattern):
            distributed.fit(AndersenGillRate(), parts)
    with pytest.raises(ValueError, match="Say first_day=1"):
        distributed.partition(from_intervals, cut(frame, []), **ROLES, at_entry="count")
    monkeypatch.setattr(_survey, "MOST_TIMES", 50)
    with pytest.raises(ValueError, match=r"at most 50 distinct event times.* Round the times"):
        distributed.fit(AndersenGillRate(), [(X, y)])


def test_what_needs_the_subjects_says_so():
    frame = registry()
    model, (_, X, y) = (
        in_parts(AndersenGillRate(), cut(frame, [99])),
        in_memory(AndersenGillRate(), frame),
    )
    curves = distributed.fit(MeanCumulativeFunction(), [(X[["arm"]], y)])
    calls = [
        *(model.residuals, model.score_test, model.proportional_rates_test, curves.score_test),
        model.variance_inflation,
        lambda: model.summary(variance="small-sample"),
        lambda: curves.summary(variance="small-sample"),
        lambda: adjusted_means(model, X, "arm"),
        lambda: forecast(model, X, y, 10),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="needs the subjects' own data"):
            call()


def test_it_holds_one_part_at_a_time_leaves_no_file_and_shows_progress(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    bars, alive, most = [], [], []
    bar = progress.tqdm
    monkeypatch.setattr(
        progress, "tqdm", lambda *a, **k: bars.append(bar(*a, **k | {"disable": False})) or bars[-1]
    )

    def part(seed):
        frame = registry(50, seed=seed).assign(id=lambda f: f["id"] + 100 * seed)
        X, y = from_intervals(frame, **ROLES, covariates=["sex"], sort=True)
        alive.append(weakref.ref(y))
        most.append(sum(each() is not None for each in alive))
        return X, y

    with dask.config.set(scheduler="synchronous"):
        model = distributed.fit(AndersenGillRate(), map(dask.delayed(part), range(12)))
    assert model.n_subjects_ == 600 and len(most) == 12 and max(most) <= 2
    assert not list(tmp_path.iterdir())
    assert (bars[0].desc, bars[0].n, bars[0].total) == ("Reading the parts", 12, 12)


def test_dates_as_strata_a_rare_kind_of_event_and_categories_in_other_orders():
    frame = registry().assign(weight=1.0, kind=lambda f: np.where(f.index < 9, "rare", "usual"))
    frame["site"] = pd.to_datetime(2000 + frame["id"] % 3, format="%Y")
    estimator, options = AndersenGillRate(strata="site"), {"where": {"kind": ["rare", "usual"]}}
    model = in_parts(estimator, cut(frame, [100, 200]), False, **options)
    assert not model.notes_
    assert_same(model, *in_memory(estimator, frame, **options))
    X, y = from_intervals(frame, **ROLES, covariates=["arm"], sort=True)
    orders = ["low", "Placebo", "Active"], ["Placebo", "low", "Active"]
    parts = [
        (X[k::2].astype(pd.CategoricalDtype(order)), y[k::2]) for k, order in enumerate(orders)
    ]
    with pytest.warns(UserWarning, match="categories of 'arm' in different orders"):
        assert "arm[low]" in distributed.fit(AndersenGillRate(), parts).summary().index
    with pytest.raises(ValueError, match="no column 'ID'; it has 'id'"):
        distributed.partition(from_intervals, cut(frame, []), **ROLES | {"subject": "ID"})
