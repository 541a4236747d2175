import io
import re
import shlex
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_info

import skrecur
from skrecur import datasets, events
from skrecur._analysis.report.study import Study
from skrecur._analysis.report.words import without_subjects
from skrecur._utils.notes import listening, warn
from skrecur.cli import main
from skrecur.report import report
from skrecur.simulate import DeathTrial, make_trial
from tests.helpers import CASES
from tests.report.pages import Page, ratio_text

pytestmark = pytest.mark.slow
CGD = "--subject id --start tstart --stop tstop --event status --treatment treat"
SECTIONS = (
    "finding read rates curves effects baseline counts sensitivity checks methods code".split()
)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = datasets.load_cgd().frame
    frame.assign(weight=frame["id"] % 3, pair=frame["id"] // 2).to_csv("cgd.csv", index=False)

    def run(line):
        status = main(["report", *shlex.split(line), "-o", "out.html"])
        return None if status else Page(
            (tmp_path / "out.html").read_text("utf-8")
        ), *capsys.readouterr()

    return run


def test_the_cgd_trial(command):
    flags = (
        "--covariates age,sex --model negative-binomial --time-unit days --event-name infections"
    )
    page, output, errors = command(f"cgd.csv {CGD} {flags}")
    # The means are those of R's survfit, with limits on the log scale.
    finding = (
        "Over all follow-up (up to 439 days), the rate ratio of infections for rIFN-g against "
        "placebo was 0.35 (95% CI 0.19 to 0.65; p < 0.001), by the negative binomial model "
        "adjusted for age and sex. The estimated mean number of infections per subject in the "
        "first year, without adjustment, was 0.42 (0.22 to 0.80) for rIFN-g and 1.26 (0.85 to "
        "1.87) for placebo."
    )
    assert finding in page.texts and finding in output and "warning" not in errors
    assert [v for k, v in page.attributes if k == "id" and v in SECTIONS] == SECTIONS
    assert "svg" in page.tags and not page.tags & {"script", "link", "img"}
    assert not [value for _, value in page.attributes if "//" in (value or "")]
    result = page.run()
    assert_allclose(result.means["mean"], [1.07929277, 0.380303998], rtol=1e-7)
    assert "1.08 (0.77 to 1.52)" in page.texts and "shared frailty" in result.sensitivity.index
    assert "Next event, by gap time" in page.text and len(page.code.splitlines()) < 25
    assert "Deaths" not in page.texts and "No column was read as deaths." in page.text


@pytest.mark.parametrize(
    "flags",
    [
        "--formula 'treat * INHERIT + bs(age, 3)' --strata propylac --subgroups sex --level 0.9",
        "--weight weight --cluster pair --variance small-sample --reference treat=rIFN-g",
        "--model gee-logistic --intervals 100 --partial drop --covariates age --horizon 300",
        "--model bridge --covariates age --reliability age=0.9 --variance naive",
    ],
)
def test_the_code_gives_the_numbers_of_combined_options(command, flags):
    assert len(command(f"cgd.csv {CGD} {flags}")[0].run().sensitivity) >= 3


def test_two_sheets_with_deaths(command):
    pytest.importorskip("openpyxl")
    page, _, _ = command(
        f"{shlex.quote(str(CASES / 'trial' / 'two_sheets.xlsx'))} --sheet Patients --event-sheet "
        "Events --subject 'patient no' --time 'Event date' --follow-up 'End of study date' "
        "--origin 'Randomisation date' --terminal 'Died on study' --treatment Arm"
    )
    assert_allclose(np.log(page.run().means.loc["Active", "ratio"]), -0.3018135, rtol=1e-6)
    for row in ("none after death", "deaths together", "per time alive", "at the same frailty"):
        assert row in page.text
    assert "do not show that there is none" in page.text and "Deaths" in page.texts


def test_a_horizon_past_follow_up_is_not_quoted(command):
    page, output, errors = command(f"cgd.csv {CGD} --horizon 2000 --time-unit days")
    assert "in the first 414 days" in output and "horizon of 2,000" in errors
    assert "horizon of 2,000" in page.text and page.run()
    page, output, _ = command(f"cgd.csv {CGD} --horizon 2000 --model negative-binomial")
    assert "2,000" not in output and "by time 2,000" in page.text and "beyond all" in page.text


def test_it_says_how_strata_and_codes_entered(command):
    page = command(f"cgd.csv {CGD} --strata inherit --covariates age,steroids")[0]
    assert "adjusted for the levels of inherit instead" in page.text
    assert "age, per 10" in page.texts


def test_one_ghosh_lin_result_on_a_page():
    X, y = datasets.load_bladder(return_X_y=True)
    found = report(X[["treatment"]], y, treatment="treatment", model=skrecur.GhoshLinRegression())
    # It is in the table of rates, and twice in the forest.
    assert Page(found.html).texts.count(ratio_text(found.means.iloc[2])) == 3


def test_totals_claim_no_analysis_of_deaths():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"arm": ["Placebo", "Drug"] * 30, "months": rng.uniform(3, 12, 60)})
    frame = frame.assign(n=rng.poisson(2, 60), died=rng.random(60) < 0.2)
    X, y = events.from_counts(
        frame, count="n", exposure="months", terminal="died", covariates=["arm"]
    )
    text = Page(report(X, y, treatment="arm").html).text
    assert "Death ended the time at risk." in text and "none after death" not in text


def test_the_table_is_never_overwritten(command, capsys):
    assert main(["report", "cgd.csv", *CGD.split(), "-o", "cgd.csv"]) == 1
    assert "is the table itself" in capsys.readouterr().err


def test_a_formula_in_fit(command, capsys):
    flags = [
        *CGD.split()[:-2],
        "--formula",
        "treat * inherit + age",
        "--reference",
        "inherit=X-linked",
    ]
    assert main(["fit", "cgd.csv", *flags]) == 0
    assert re.search(
        r"treat\[rIFN-g\]:inherit\[autosomal\] +0.3534 +0.6376", capsys.readouterr().out
    )


def irregular():
    X, y = make_trial(120, control_mean=3, rate_ratio=0.6, random_state=0)
    ends = np.random.default_rng(0).uniform(0.3, 0.7, 120)
    rows = [
        (i, arm, stop, int(((np.array(times) > start) & (np.array(times) <= stop)).sum()))
        for i, (arm, times, end) in enumerate(zip(X["treatment"], y["times"], ends, strict=True))
        for start, stop in ((0, end), (end, 1))
    ]
    return pd.DataFrame(rows, columns=["id", "arm", "stop", "count"])


@pytest.mark.parametrize(
    ("data", "model", "phrase"),
    [
        (
            lambda: datasets.load_epilepsy(return_X_y=True),
            "Andersen–Gill",
            "within-subject rate ratio",
        ),
        (lambda: datasets.load_bladder(return_X_y=True), "Andersen–Gill", "The choice of model."),
        (
            lambda: events.from_panels(
                irregular(), subject="id", stop="stop", count="count", covariates=["arm"]
            ),
            "panel quasi-likelihood",
            "against arm = 0",
        ),
        (
            lambda: events.from_counts(
                irregular()[::2], count="count", exposure="stop", covariates=["arm"]
            ),
            "negative binomial",
            "Crude rates, with 95% intervals",
        ),
    ],
)
def test_each_kind_of_data_gets_its_model_without_a_warning(data, model, phrase):
    X, y = data()
    result = report(X, y, treatment=X.columns[0])
    page = Page(result.html)
    assert f"by the {model} model" in result.finding and phrase in page.text
    assert_allclose(page.run(X=X, y=y).sensitivity, result.sensitivity)


def test_a_pipeline_is_written_down_with_its_imports():
    X, y = datasets.load_cgd(return_X_y=True)
    coding = make_column_transformer(
        (StandardScaler(), ["age"]), (OneHotEncoder(drop="first"), ["treat"])
    )
    result = report(
        X, y, treatment="treat", model=make_pipeline(coding, skrecur.GEEPoissonCounts())
    )
    assert_allclose(Page(result.html).run(X=X, y=y).means, result.means)
    assert "model adjusted for age. " in result.finding


def test_the_sentence_names_all_terms_and_the_time_that_was_seen(command):
    frame = pd.read_csv("cgd.csv")
    frame[["tstart", "tstop"]] += 100
    frame["sex"] = frame["sex"].where(frame["id"] > 20)
    frame.to_csv("cgd.csv", index=False)
    page, output, _ = command(
        f"cgd.csv {CGD} --formula age --covariates inherit --horizon 300 --subgroups sex"
    )
    assert "from time 100 to 300" in output and "terms treat + inherit + age." in output
    assert "missing" in page.texts and page.run()


def test_what_would_mislead_or_name_subjects_is_refused():
    X, y = datasets.load_cgd(return_X_y=True)
    with pytest.raises(ValueError, match="A penalty biases"):
        report(X, y, treatment="treat", model=skrecur.AndersenGillRate(alpha=1))
    with pytest.raises(ValueError, match="as an identifier has"):
        report(X.assign(name=y["subject"].astype(str)), y, treatment="treat")


def test_the_users_text_stays_text():
    odd = "<script>alert(1)</script> '\"\\ {{ 1/0 }} datum.x\n</code>"
    X, y = datasets.load_cgd(return_X_y=True)
    X = pd.DataFrame(
        {
            odd: X["treat"].cat.rename_categories(["<b>", odd]),
            f"{odd}2": X["sex"].cat.rename_categories(["<i>", odd]),
        }
    )
    result = report(
        X, y, treatment=odd, subgroups=f"{odd}2", title=odd, event_name=odd, time_unit=odd
    )
    page = Page(result.html)
    assert not page.tags & {"script", "b", "i"} and odd in page.texts
    assert_allclose(page.run(X=X, y=y).means, result.means)


def test_subjects_appear_only_on_request(command):
    frame = pd.read_csv("cgd.csv")
    frame.assign(
        id="P-" + frame["id"].astype(str) + "x", age=frame["age"].where(frame["id"] > 2)
    ).to_csv("cgd.csv", index=False)
    line = f"cgd.csv {CGD} --covariates age --complete-cases"
    page, _, errors = command(line)
    assert "P-1x" in errors and not re.search(r"P-\d+x", page.text) and "2 subjects" in page.text
    assert "P-100x" in command(f"{line} --include-subjects")[0].texts


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("for subjects 3, 7, 9 and 1,200 more. Fill", "for 1,203 subjects. Fill"),
        ("""of subjects "O'Neil, 3", 'b'.""", "of 2 subjects."),
        ("for subject ('site', 4), so", "for 1 subject, so"),
        ("of subjects (4, 'a'), (True, 2).", "of 2 subjects."),
        ("within subjects (see split_crossover).", "within subjects (see split_crossover)."),
    ],
)
def test_named_subjects_are_counted(text, expected):
    assert without_subjects(text) == expected


def test_an_arm_without_events_is_no_finding():
    X, y = datasets.load_cgd(return_X_y=True)
    keep = ((X["treat"] == "placebo") | (y["count"] == 0)).to_numpy()
    with pytest.warns(Warning):
        result = report(X[["treat"]][keep], y[keep], treatment="treat")
    assert "0 (no interval) for rIFN-g" in result.finding and "not estimable" in result.finding
    assert "rIFN-g had no events" in result.html


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        (
            "--model ghosh-lin --censoring-strata treatment",
            skrecur.GhoshLinRegression(None, "treatment"),
        ),
        (
            "--model joint-frailty --power 1 --baseline spline",
            skrecur.JointFrailty(1, baseline="spline"),
        ),
    ],
)
def test_the_models_for_deaths_by_their_flags(command, capsys, flags, model):
    X, y = datasets.load_bladder(return_X_y=True)
    events.to_frame(y, X).to_csv("bladder.csv", index=False)
    roles = (
        "bladder.csv --subject subject --start start --stop stop --event event --terminal terminal"
    )
    assert (
        main(
            [
                "fit",
                *(
                    f"{roles} {flags} --covariates treatment --deaths-as-events --format csv"
                ).split(),
            ]
        )
        == 0
    )
    with listening():
        expected = model.fit(X[["treatment"]], events.with_deaths_as_events(y)).summary()
    assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0), expected, 1e-6)
    page, output, _ = command(f"{roles} {flags} --treatment treatment --covariates number")
    assert "per subject" in output and "ratio of the mean numbers" in output and page.run()


@pytest.mark.parametrize(
    ("control", "treated", "dtype"),
    [
        (False, True, bool),
        (False, True, "boolean"),
        (False, True, "category"),
        (0, 1, "Int64"),
        (0.0, 0.1, "float32"),
        (pd.Interval(0, 1), pd.Interval(1, 2), "category"),
    ],
)
@pytest.mark.parametrize("reversed_", [False, True])
def test_a_treatment_of_any_type(control, treated, dtype, reversed_):
    X, y = datasets.load_cgd(return_X_y=True)
    arms = [control if arm == "placebo" else treated for arm in X["treat"]]
    X = X[["age"]].assign(treat=pd.Series(arms, X.index, dtype))
    result = report(X, y, treatment="treat", reference=treated if reversed_ else None)
    means = ("0.89", "0.28") if reversed_ else ("0.28", "0.89")
    assert re.search("was {} .* and {} ".format(*means), result.finding)
    Page(result.html).run(X=X, y=y)


def test_unprintable_text_is_shown_by_its_code():
    X, y = datasets.load_cgd(return_X_y=True)
    arm = X["treat"].map({"placebo": "a\0b", "rIFN-g": "a\0c\x1a"}).astype(object)
    X = pd.DataFrame({"arm\x01": arm, "sex\uffff": X["sex"].map(lambda sex: f"{sex}\x02")})
    options = {"title": "\ud800", "time_unit": "d\x03", "event_name": "e\x04"}
    page = report(X, y, treatment="arm\x01", subgroups="sex\uffff", **options).html
    assert not re.search("[\0-\x08\x1a\ud800\uffff]", page)
    assert {"a<U+0000>b", "a<U+0000>c<U+001A>", "<U+D800>"} <= set(Page(page).texts)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_labels_with_lone_surrogates_stay_apart(dtype):
    X, y = datasets.load_cgd(return_X_y=True)
    labels = pd.Index(["a\ud800", "a\udc00"], dtype=object)
    arm = pd.Series(pd.Categorical.from_codes(1 * (X["treat"] != "placebo"), labels), X.index)
    X = X[["age"]].assign(treat=arm if dtype == "category" else arm.astype(object))
    result = report(X, y, treatment="treat", reference="a\udc00")
    assert r"for a\ud800 against a\udc00 was 3.07" in result.finding
    Page(result.html).run(X=X, y=y)


def test_a_line_break_in_a_label_loses_no_model():
    X, y = DeathTrial().sample(200, 0)
    X = pd.DataFrame({"arm": np.where(X["treatment"], "b\nc", "a")})
    assert not [text for text in report(X, y, treatment="arm").warnings if "Left out" in text]


def test_a_frailty_of_0_without_covariates_leaves_the_dispersion_to_another_model():
    rng = np.random.default_rng(0)
    y = events.from_times([np.sort(rng.random(n)) for n in [2, 3] * 10], 1.0)
    assert np.isnan(skrecur.SharedFrailty().fit(None, y).dispersion_interval()).all()
    text = Page(report(None, y).html).text
    assert "The dispersion is 0" in text and "by the shared frailty" not in text


def test_a_large_study_says_which_models_it_leaves_out(monkeypatch):
    X, y = DeathTrial().sample(300, 0)
    whole = report(X, y, treatment="treatment")
    monkeypatch.setattr("skrecur._analysis.report.further.LARGE", 299)
    short = report(X, y, treatment="treatment")
    assert short.finding == whole.finding and "Above 299 subjects" in short.html
    assert short.sensitivity.equals(whole.sensitivity)
    for name in ("Liu, Wolfe and Huang", "PWP"):
        assert name in whole.html and name not in short.html


def test_a_second_thread_changes_nothing(monkeypatch):
    X, y = DeathTrial(covariate_effect=0.2).sample(300, 0)
    X["twice"] = 2 * X["covariate"]
    before, reports, threads = threadpool_info(), [], set()
    fitted = Study.fitted
    monkeypatch.setattr(
        Study, "fitted", lambda *args: threads.add(threading.get_ident()) or fitted(*args)
    )
    monkeypatch.setattr(skrecur.SharedFrailty, "_fit", lambda *_: warn("Early.") or int("Late"))
    for fewest in (301, 300):
        monkeypatch.setattr("skrecur._analysis.report.study._FEWEST_FOR_A_THREAD", fewest)
        with pytest.warns(UserWarning):
            reports.append(report(X, y, treatment="treatment"))
        assert len(threads) == 302 - fewest
    assert reports[0].warnings == reports[1].warnings
    assert "The shared frailty model: Early." in reports[1].warnings
    assert any("Left out" in text and "Late" in text for text in reports[1].warnings)
    assert Page(reports[0].html).text == Page(reports[1].html).text
    assert threadpool_info() == before


def test_events_per_time_alive_take_stays_as_time_without_events():
    X, y = DeathTrial().sample(300, 0)
    with listening():
        stays = events.remove_episodes(y, duration=0.2, washout=0)
        text = Page(report(X, stays, treatment="treatment", horizon=1).html).text
    followed = events.from_times(stays["times"].tolist(), y["stop"], terminal=y["terminal"])
    row = skrecur.nonparametric.while_alive(X["treatment"], followed, 1).iloc[1]
    assert ratio_text(row) in text


def test_subjects_without_weight_change_no_number():
    _, y = DeathTrial(dropout=0.3).sample(400, 1)
    weight = 1.0 * (np.arange(400) % 3 > 0)
    with listening():
        pages = [
            Page(report(None, y[rows], sample_weight=weight[rows]).html).text
            for rows in (slice(None), weight > 0)
        ]
    for words in ("Leaving early", "Stays as it was"):
        assert len({re.search(rf"{words}.{{100}}", text, re.S)[0] for text in pages}) == 1


def test_many_small_subgroups_share_one_warning():
    X, y = make_trial(300, control_mean=3, random_state=0)
    with listening():
        X = X.assign(site=pd.Categorical(np.arange(300) // 10))
        found = report(X, y, treatment="treatment", covariates=[], subgroups="site").warnings
    assert len(found) < 4 and re.search(r"stand behind '0', '1', .* and \d+ more", found[0])


def test_advice_for_another_model_says_how_to_follow_it():
    X, y = DeathTrial(dispersion=0).sample(60, 0)
    with listening():
        (found,) = (w for w in report(X, y, treatment="treatment").warnings if "power=" in w)
        main = report(X, y, treatment="treatment", model=skrecur.JointFrailty()).warnings
    assert found.endswith("make it the report's main model.")
    assert not any("main model" in text for text in main)


def test_an_interruption_is_no_traceback(command, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Study, "fit", interrupted)
    assert command(f"cgd.csv {CGD} --quiet") == (None, "", "skrecur: stopped\n")
