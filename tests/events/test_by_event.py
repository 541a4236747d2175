import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

from skrecur import AndersenGillRate, SharedFrailty, events
from skrecur._utils.notes import listening
from skrecur.cli import main
from skrecur.datasets import load_bladder, load_cgd
from skrecur.effects import adjusted_means
from skrecur.events import split_by_event
from skrecur.model_selection import SubjectKFold
from tests.helpers import build, intervals, trial_frame

CGD = load_cgd()
X, y = CGD.data[["treat", "age"]], CGD.target


def fit(*data, **options):
    return AndersenGillRate(strata="event_number").fit(*split_by_event(*data, **options))


def listed(X, y):
    return [
        (n, row["start"], row["stop"], row["times"], row["gaps"])
        for n, row in zip(X["event_number"], y, strict=True)
    ]


# coxph(Surv(...) ~ treat + age + strata(enum), cgd, cluster = id, ties = "breslow")
@pytest.mark.parametrize(
    ("flags", "options", "expected"),
    [
        (
            "--max-events 1",
            {"max_events": 1},
            [-1.1570080434, 0.3441793978, -0.0283004137, 0.0163082598],
        ),
        ("--split-by-event total", {}, [-0.903179471, 0.2973059690, -0.026044161, 0.0110233638]),
        (
            "--split-by-event gap",
            {"scale": "gap"},
            [-0.9036492858, 0.289760102, -0.0238189927, 0.011942971],
        ),
        (
            "--split-by-event gap --pool-from 3",
            {"scale": "gap", "pool_from": 3},
            [-0.9273835338, 0.2801744761, -0.0239852824, 0.0110697038],
        ),
    ],
)
def test_the_cgd_trial(flags, options, expected, tmp_path, capsys):
    assert_allclose(
        fit(X, y, **options).summary()[["coef", "se"]].to_numpy().ravel(), expected, atol=1e-7
    )
    CGD.frame.assign(weight=2).to_csv(tmp_path / "cgd.csv", index=False)
    roles = (
        "--subject id --start tstart --stop tstop --event status --covariates treat,age --weight "
        "weight"
    )
    assert main(["fit", str(tmp_path / "cgd.csv"), *f"{roles} {flags} --format csv".split()]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(table[["coef", "se"]].to_numpy().ravel(), expected, atol=1e-7)


def test_the_marginal_model_of_the_bladder_trial():
    X, y = load_bladder(return_X_y=True)
    two = (X["treatment"] != "pyridoxine").to_numpy()
    table = fit(X[two], y[two], "marginal", max_events=4).summary()
    assert_allclose(table["coef"], [-0.5798608195, 0.2084913999, -0.0509386505], atol=1e-7)
    assert_allclose(table["se"].iloc[0], 0.3034352901, atol=1e-7)
    model = fit(X[two], y[two], "marginal", max_events=4, separate=list(X))
    assert_allclose(model.coef_[:4], [-0.5176209, -0.6194404, -0.6998771, -0.6507935], atol=1e-6)
    weights = np.linalg.solve(model.covariance_[:4, :4], np.ones(4))
    with listening():
        mean = model.contrast(np.pad(weights / weights.sum(), (0, 8)))
    assert_allclose(mean[["coef", "se"]], [[-0.548888072, 0.285277502]], atol=1e-7)


def test_ties_gaps_and_a_changing_covariate_by_hand():
    rows = [(1, 0, 2, 1, 0), (1, 2, 2, 1, 0), (1, 3, 4, 0, 0), (1, 4, 6, 1, 1), (1, 6, 9, 0, 1)]
    data = build(intervals(*rows, columns=("id", "start", "stop", "event", "dose")), ["dose"])
    total = [
        (1, 0, 2, (2, 2), ()),
        (3, 2, 4, (), ((2, 3),)),
        (3, 4, 6, (6,), ()),
        (4, 6, 9, (), ()),
    ]
    assert listed(*split_by_event(*data)) == total
    gap = [(1, 0, 2, (2, 2), ()), (3, 0, 2, (), ((0, 1),)), (3, 2, 4, (4,), ()), (4, 0, 3, (), ())]
    assert listed(*split_by_event(*data, "gap")) == gap
    assert listed(*split_by_event(*data, max_events=1)) == [(1, 0, 2, (2,), ())]
    X, y = split_by_event(*data, "marginal")
    assert listed(X, y) == [
        (1, 0, 2, (2,), ()),
        (2, 0, 2, (2,), ()),
        (3, 0, 4, (), ((2, 3),)),
        (3, 4, 6, (6,), ()),
    ]
    assert X["dose"].tolist() == [0, 0, 0, 1]


def test_total_time_without_strata_is_the_rate_model():
    X, y = build(trial_frame(), ["dose"])
    with pytest.raises(ValueError, match="number of earlier events is unknown"):
        split_by_event(X, y)
    rows, waits = split_by_event(X, y, pool_from=1, late_entry="count")
    assert_allclose(
        AndersenGillRate(strata="event_number").fit(rows, waits).summary(),
        AndersenGillRate().fit(X, y).summary(),
    )
    for columns in (rows, rows[["dose"]]):
        with pytest.warns(UserWarning) as caught:
            AndersenGillRate().fit(columns, waits)
        assert "share one baseline" in str(caught[0].message) and caught[0].filename == __file__


def test_separate_effects_name_pooled_events_and_warn_of_thin_ones():
    assert list(split_by_event(X, y, pool_from=2, separate="age")[0])[1:3] == ["age:1", "age:2+"]
    with pytest.warns(UserWarning, match="Say pool_from=3"):
        split_by_event(X, y, separate="age")


def test_gap_times_stay_tied_in_another_unit_and_with_rows_cut_and_shuffled():
    years = events.from_times([np.array(own) / 365.25 for own in y["times"]], y["stop"] / 365.25)
    rows, years = events.cut_at(X, years, [0.3, 0.6])
    order = np.random.default_rng(0).permutation(len(years))
    assert_allclose(
        fit(rows[list(X)].iloc[order], years[order], "gap").summary(), fit(X, y, "gap").summary()
    )


def test_a_subject_without_follow_up_keeps_a_row():
    with listening():
        y = events.from_times([[], [1]], [0, 1])
    assert listed(*split_by_event(None, y, "gap")) == [(1, 0, 0, (), ()), (1, 0, 1, (1,), ())]


def test_what_is_no_longer_a_count_says_so():
    rows, waits = split_by_event(X, y, "gap", pool_from=2)
    model = AndersenGillRate(strata="event_number").fit(rows, waits)
    assert model.n_subjects_ == 128
    with pytest.warns(UserWarning, match="cumulative hazard"):
        model.predict(rows[:1], 100)
    with pytest.warns(UserWarning, match="judges the hazard of each next event") as caught:
        assert np.isfinite(cross_val_score(model, rows, waits, cv=SubjectKFold(3))).all()
    assert not any("too hopeful" in str(warning.message) for warning in caught)
    with pytest.raises(ValueError, match="predicts hazards"):
        adjusted_means(model, rows, "treat")
    with pytest.raises(ValueError, match="needs whole histories"):
        SharedFrailty().fit(rows, waits)
    for bad in (waits, events.to_panels(y, [100])):
        with pytest.raises(ValueError, match="needs the exact times"):
            split_by_event(None, bad)
