"""Parts are read as their whole table is, even if each has one subject."""

import io

import numpy as np
import pandas as pd
import pytest

from skrecur import AndersenGillRate, MeanCumulativeFunction, distributed
from skrecur._utils.notes import listening
from skrecur.distributed._reading import Reader
from skrecur.events import from_event_log, from_intervals, from_tables
from tests.distributed.cases import OPTIONS, ROLES, cut, registry

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


def table(text):
    return pd.read_csv(io.StringIO(text.replace(";", "\n").replace("@", "2024-03-")))


DATED = {"time": "at", "follow_up": "out", "origin": "2024-03-01"}
STATUS = {"time": "day", "event": "what"}
CLOCK = table("id,at,out;1,@02 06:00,@04;1,@03 12:00,@04;2,,@04;3,@02,@05")
# The tables, the options, and the events and the time at risk, worked by hand.
READ = {
    "one subject has times of day": ([CLOCK], DATED, (3, 4 + 4 + 5)),
    "most ends have a time of day": (
        [table("id,at,out;1,@02 06:00,@04;2,,@04 12:00;3,@02,@05 12:00")],
        DATED,
        (2, 3 + 3.5 + 4.5),
    ),
    "an event shows that an end is a date": (
        [table("id,at,out;1,@04 06:00,@04;2,,@04 12:00;3,@02,@05 12:00;4,,@03;5,,@02 12:00")],
        DATED,
        (2, 4 + 3.5 + 4.5 + 3 + 1.5),
    ),
    "a withdrawal on a plain date": (
        [table("id,out;1,@09 12:00;2,@09 12:00"), table("id,at,what;1,@02 06:00,fall;2,@04,left")],
        DATED | {"event": "what", "event_value": "fall", "censor_value": "left"},
        (1, 8.5 + 4),
    ),
    "episodes end on plain dates": (
        [table("id,out;1,@09 12:00;2,@09 12:00"), table("id,at,to;1,@02 12:00,@03;2,@04,@05")],
        DATED | {"episode_end": "to"},
        (2, 8.5 - 1.5 + 8.5 - 2),
    ),
    "the event's code is the one that is left": (
        [table("id,day,what;1,2,fall;1,5,end;2,4,end;3,1,fall")],
        STATUS | {"censor_value": "end", "cut_off": 6},
        (2, 5 + 4 + 6),
    ),
    "a code matches in another case only if it must": (
        [table("id,day,what;1,2,a;1,5,end;2,3,A;2,4,end")],
        STATUS | {"event_value": "a", "censor_value": ["end", "A"]},
        (1, 9),
    ),
    "a part has no window": (
        [table("id,day,what;1,1,on;1,2,fail;1,5,off;2,4,off")],
        STATUS | {"event_value": "fail", "entry_value": "on"},
        (1, 4 + 4),
    ),
    "every subject opens with an undated row": (
        [table("id,day,end;1,,5;1,2,5;2,,5;2,3,5;3,,5;3,1,5")],
        {"time": "day", "follow_up": "end"},
        (3, 15),
    ),
    "a part has only incomplete subjects": (
        [table("id,day,end,x;1,2,5,1;2,3,5,;3,1,5,0;4,,5,1")],
        {"time": "day", "follow_up": "end", "covariates": ["x"], "missing": "drop"},
        (2, 15),
    ),
}


def in_parts(tables, options):
    constructor = from_tables if len(tables) > 1 else from_event_log
    tables = [cut(frame, range(1, frame["id"].nunique())) for frame in tables]
    return distributed.partition(constructor, *tables, subject="id", shuffle=False, **options)


@pytest.mark.parametrize("name", READ)
def test_the_whole_table_decides(name):
    tables, options, expected = READ[name]
    with listening():
        model = distributed.fit(MeanCumulativeFunction(), in_parts(tables, options))
        X, y = (from_tables if tables[1:] else from_event_log)(*tables, subject="id", **options)
        for fitted in (model, MeanCumulativeFunction().fit(X, y)):
            assert (fitted.n_events_, fitted.time_at_risk_) == pytest.approx(expected)
    assert ("missing" in options) == any("Left out 1 subject" in note for note in model.notes_)


@pytest.mark.parametrize(
    ("text", "options", "problem"),
    [
        ("id,day,what;1,2,fall;1,5,end;2,3,died;2,4,end", {"censor_value": "end"}, "unexplained"),
        ("id,day,what;1,2,fall;1,5,end;2,3,fall;2,4,died", {"event_value": "fall"}, "unexplained"),
        (
            "id,day,what,x;1,2,1,Y;1,5,0,Y;2,4,0,",
            {"covariates": ["x"], "missing": "drop"},
            "holds only 'Y'",
        ),
    ],
)
def test_what_the_whole_table_refuses_is_refused(text, options, problem):
    with pytest.raises(ValueError, match=problem):
        from_event_log(table(text), subject="id", **STATUS, **options)
    with pytest.raises(ValueError, match=f"In part .*{problem}"):
        distributed.fit(MeanCumulativeFunction(), in_parts([table(text)], STATUS | options))


def test_only_the_parts_that_differ_are_read_again(monkeypatch):
    read, numbers = Reader.__call__, []
    monkeypatch.setattr(Reader, "__call__", lambda s, k, *a: numbers.append(k) or read(s, k, *a))
    frame = registry().assign(died=lambda f: f["died"] * (f.index < f.index[-200]))
    parts = distributed.partition(from_intervals, cut(frame, [100, 280]), **ROLES, shuffle=False)
    assert distributed.fit(AndersenGillRate(), parts).n_deaths_ == frame["died"].sum()
    assert sorted(numbers) == [0, 1, 2, 2]


def test_parts_that_were_computed_before_cannot_be_read_again():
    problem = r"Only some parts .* without computing them first"
    with pytest.raises(ValueError, match=problem), listening():
        distributed.fit(MeanCumulativeFunction(), dask.persist(*in_parts([CLOCK], DATED)))
    parts = dask.compute(*in_parts([table("id,day,what;1,2,1;1,5,0;2,4,0")], STATUS))
    with listening():
        notes = distributed.fit(MeanCumulativeFunction(), parts).notes_
    assert any("computed before the fit" in note for note in notes)


def test_a_shuffle_keeps_the_order_of_gap_times():
    rng = np.random.default_rng(0)
    ids = rng.permutation(np.repeat(np.arange(60), 4))
    log = pd.DataFrame({"id": ids, "gap": rng.integers(1, 30, 240), "arm": ids % 2})
    log["what"] = log["id"].duplicated(keep="last").astype(int)
    options = {"subject": "id", "time": "gap", "event": "what", "scale": "gap"}
    parts = distributed.partition(
        from_event_log, dd.from_pandas(log, 7), covariates=["arm"], **options
    )
    whole = AndersenGillRate().fit(*from_event_log(log, covariates=["arm"], **options))
    pd.testing.assert_frame_equal(
        distributed.fit(AndersenGillRate(), parts).summary(), whole.summary(), rtol=1e-8
    )


def test_a_part_by_itself_has_the_reference_level_first():
    parts = distributed.partition(from_intervals, cut(registry(), [100, 200]), **OPTIONS)
    for X, _ in dask.compute(*parts):
        assert list(X["arm"].cat.categories) == ["Placebo", "Active", "low"]


ENDED = {"time": "day", "follow_up": "end"}


def test_only_what_the_whole_table_lacks_is_warned_of():
    tables = [table("id,end;1,5;2,5;3,5"), table("id,day,kind;1,2,rare;2,3,usual")]
    with listening():
        options = ENDED | {"where": {"kind": ["rare", "usual", "misspelt"]}}
        tables = [cut(frame, [1, 2]) for frame in tables]
        parts = distributed.partition(from_tables, *tables, subject="id", shuffle=False, **options)
        notes = distributed.fit(MeanCumulativeFunction(), parts).notes_
    (note,) = [note for note in notes if "No row has" in note]
    assert "No row has 'misspelt' in" in note
    log = pd.DataFrame({"id": range(60), "day": [*range(1, 41), *[None] * 20], "end": 50})
    parts = distributed.partition(
        from_event_log, cut(log, [40]), subject="id", shuffle=False, **ENDED
    )
    assert not distributed.fit(MeanCumulativeFunction(), parts).notes_


def test_a_subject_that_one_part_leaves_out_is_still_in_two():
    log = table("id,day,end,x;1,1,5,3;2,1,5,2;2,3,5,;3,2,5,1")
    halves = dd.from_delayed([dask.delayed(log[:2]), dask.delayed(log[2:])])
    options = ENDED | {"covariates": ["x"], "missing": "drop"}
    parts = distributed.partition(from_event_log, halves, subject="id", shuffle=False, **options)
    with pytest.raises(ValueError, match="subject 2 are in parts 0, 1"), listening():
        distributed.fit(MeanCumulativeFunction(), parts)


def test_parts_with_one_level_or_no_follow_up_are_counted_and_ordered():
    log = table("id,day,end,arm;1,1,5,low;2,2,5,mid;3,3,5,high;4,,0,low;5,4,5,low")
    log["arm"] = pd.Categorical(log["arm"], ["low", "mid", "high"])
    log["band"] = pd.cut(log["id"], [0, 9])
    options = ENDED | {"covariates": ["arm", "band"], "reference": {"arm": "low"}}
    with listening():
        model = distributed.fit(AndersenGillRate(strata="band"), in_parts([log], options))
        whole = AndersenGillRate(strata="band").fit(*from_event_log(log, subject="id", **options))
        assert list(model.summary().index) == ["arm[mid]", "arm[high]"]
    pd.testing.assert_frame_equal(model.counts_, whole.counts_)
    assert model.n_subjects_ == 5


@pytest.mark.parametrize(
    ("events", "options", "problem"),
    [
        (
            "id,day,cost;1,2,3;2,3,",
            {"amount": "cost"},
            r"a missing amount, for subject 2\. .* amount= out\.$",
        ),
        ("id,day;1,2;2,3", {"terminal": "died"}, r"unexplained status codes \(4.0\)"),
        ("id,day;1,2;3,3", {}, "for subject 3.* leave shuffle=False out"),
    ],
)
def test_an_error_says_only_what_holds_of_the_table(events, options, problem):
    parts = in_parts([table("id,end,died;1,5,;2,4,4"), table(events)], ENDED | options)
    with pytest.raises(ValueError, match=problem):
        distributed.fit(MeanCumulativeFunction(), parts)
