import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from skrecur import GEELogisticIntervals, datasets
from skrecur.events import from_times, stack_types
from skrecur.nonparametric import (
    incidence_densities,
    rank_subjects,
    sensitivity_table,
    wilcoxon_test,
)
from skrecur.simulate import make_infant_cohort, make_trial, make_visit_trial
from tests.helpers import reference

R = reference("intervals")


def logs_and_covariance(counts, times, extra):
    """Appendix 3 for one group, with the means of further columns after the log ratios."""
    values = np.column_stack([counts, times, extra])
    mean, size = values.mean(axis=0), counts.shape[1]
    slope = np.hstack([np.diag(1 / mean[:size]), -np.diag(1 / mean[size : 2 * size])])
    slope = linalg.block_diag(slope, np.eye(extra.shape[1]))
    estimate = np.append(np.log(mean[:size] / mean[size : 2 * size]), mean[2 * size :])
    return estimate, slope @ np.cov(values.T) @ slope.T / len(values)


@pytest.mark.parametrize("adjust", [[], ["crowding"]])
def test_appendix_3_by_its_matrices(adjust):
    X, y = make_infant_cohort(300, missed=0, random_state=0)
    rows = X.assign(subject=y["subject"], count=y["count"], time=y["stop"] - y["start"])
    parts = []
    for _, own in rows.groupby("smoke"):
        wide = own.pivot_table(["count", "time"], "subject", "age", "sum", observed=True)
        parts.append(
            logs_and_covariance(wide["count"], wide["time"], own.groupby("subject")[adjust].first())
        )
    logs, covariance = (
        np.concatenate([p[0] for p in parts]),
        linalg.block_diag(*(p[1] for p in parts)),
    )
    design = np.vstack(
        [
            linalg.block_diag([[1, h, 0, 0], [1, h, 1, 0], [1, h, 0, 1]], np.eye(len(adjust)))
            for h in (0, 1)
        ]
    )
    precision = np.linalg.inv(covariance)
    variance = np.linalg.inv(design.T @ precision @ design)
    coef = variance @ design.T @ precision @ logs
    densities = incidence_densities(X, y, group="smoke", condition="age", adjust=adjust)
    model = densities.log_linear()
    assert_allclose(model.summary()[["coef", "se"]].T, [coef[:4], np.sqrt(np.diag(variance))[:4]])
    lack = model.goodness_of_fit.statistic + (densities.imbalance.statistic if adjust else 0)
    assert lack == pytest.approx((logs - design @ coef) @ precision @ (logs - design @ coef))
    test = model.wald_test("age")
    assert test.statistic == pytest.approx(
        coef[2:4] @ np.linalg.solve(variance[2:4, 2:4], coef[2:4])
    )
    assert test.f_pvalue == pytest.approx(stats.f.sf(297 * test.statistic / (298 * 2), 2, 297))
    if not adjust:
        assert_allclose(densities.summary()["rate"], np.exp(logs))
        assert_allclose(densities.covariance, covariance * np.exp(logs + logs[:, None]), atol=1e-15)


def test_strata_are_averaged_with_mantel_haenszel_weights():
    X, y = make_trial(400, control_mean=2, dropout=0.3, covariate_effect=0.8, random_state=0)
    X["site"] = X["covariate"] + X["treatment"] > 0.5
    cells = X.assign(count=y["count"], time=y["stop"]).groupby(["site", "treatment"])
    sizes = cells.size().unstack()
    weight = sizes.prod(axis=1) / sizes.sum(axis=1)
    expected = (weight @ cells["count"].mean().unstack()) / (
        weight @ cells["time"].mean().unstack()
    )
    densities = incidence_densities(X, y, group="treatment", strata="site")
    assert_allclose(densities.summary()["rate"], expected)
    assert densities.log_linear().goodness_of_fit.df == 0


def test_small_and_empty_cells_are_named():
    X, y = pd.DataFrame({"arm": list("aaabbb")}), from_times([[1], [1, 2], [], [], [], []], 3)
    with pytest.warns(UserWarning) as caught:
        densities = incidence_densities(X, y, group="arm")
    assert "Cell 'b' has no events" in str(caught[0].message)
    assert "Cell 'a' has under 10 subjects" in str(caught[1].message)
    assert densities.summary()["upper"].isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="Cell 'b' has no events"):
        densities.log_linear()


def test_rank_tests_are_coins():
    X, y = datasets.load_respiratory(return_X_y=True)
    ranks = rank_subjects(X, y)
    test = wilcoxon_test(ranks["rank"], ranks["treat"])
    assert_allclose([-test.z, test.pvalue], [3.1155512, 0.001836015], rtol=3e-7)
    stratified = wilcoxon_test(ranks["rank"], ranks["treat"], ranks["center"])
    three = wilcoxon_test(ranks["rank"], np.arange(1, 112) % 3)
    assert_allclose([-test.z, -stratified.z, three.statistic], list(R["ranks"].values()), atol=1e-8)


# Two who complete 8 units of time, and three who leave at 4, 2 and 6.
PATIENTS = from_times([[1, 7], [], [1, 3], [], []], [8, 8, 4, 2, 6])


@pytest.mark.parametrize(
    ("criterion", "rule", "values", "ranks"),
    [
        ("count", None, [2, 0, 2, 0, 0], [4.5, 2, 4.5, 2, 2]),
        ("count", "no_more_events", [2, 0, 2, 0, 0], [4.5, 2, 4.5, 2, 2]),
        ("count", "same_rate", [2, 0, 4, 0, 0], [4, 2, 5, 2, 2]),
        ("count", "at_least_one", [2, 0, 4, 1, 1], [4, 1, 5, 2.5, 2.5]),
        ("count", "worst", [2, 0, 2, 2, 2], [2, 1, 4, 4, 4]),
        ("count", "longer_is_better", [2, 0, 4, 0, 0], [4, 1, 5, 3, 2]),
        ("rate", None, [1 / 4, 0, 1 / 2, 0, 0], [4, 2, 5, 2, 2]),
        ("rate", "no_more_events", [1 / 4, 0, 1 / 4, 0, 0], [4.5, 2, 4.5, 2, 2]),
        ("smoothed_rate", None, [2.5 / 9, 0.5 / 9, 2.5 / 5, 0.5 / 3, 0.5 / 7], [4, 1, 5, 3, 2]),
        ("any_event", None, [1, 0, 1, 0, 0], [4.5, 2, 4.5, 2, 2]),
        ("any_event", "at_least_one", [1, 0, 1, 1, 1], [3.5, 1, 3.5, 3.5, 3.5]),
        ("time_to_first", None, [1, 8, 1, 8, 8], [4.5, 2, 4.5, 2, 2]),
        ("time_to_first", "at_least_one", [1, 8, 1, 2, 6], [4.5, 1, 4.5, 3, 2]),
        ("time_since_last", None, [1, 8, 5, 8, 8], [5, 2, 4, 2, 2]),
        ("time_since_last", "at_least_one", [1, 8, 1, 6, 2], [4.5, 1, 4.5, 2, 3]),
        ("time_since_last", "worst", [1, 8, 1, 1, 1], [2, 1, 4, 4, 4]),
    ],
)
def test_criteria_and_rules_by_hand(criterion, rule, values, ranks):
    table = rank_subjects(None, PATIENTS, criterion, withdrawal=rule)
    assert_allclose(table[["value", "rank"]].T, [values, ranks])


def test_rules_by_arm_and_reason():
    X = pd.DataFrame({"arm": list("cttct"), "why": [None, None, "ill", "moved", "moved"]})
    rules = {("t", "ill"): "worst", ("t", "moved"): "at_least_one", ("c", "moved"): "same_rate"}
    assert rank_subjects(X, PATIENTS, withdrawal=rules, by=["arm", "why"])["rank"].tolist() == [
        4,
        1.5,
        5,
        1.5,
        3,
    ]
    with pytest.raises(ValueError, match="no rule for subject 3"):
        rank_subjects(X, PATIENTS, withdrawal={"t": "worst"}, by="arm")


def test_severities_and_intervals():
    X, y = stack_types(
        None, {"mild": PATIENTS, "severe": from_times([[2], [5], [], [], []], PATIENTS["stop"])}
    )

    def values(criterion, **options):
        return rank_subjects(X, y, criterion, severity=[1, 3], **options)["value"].tolist()

    assert values("weighted_count") == [5, 3, 2, 0, 0]
    assert values("weighted_rate") == [5 / 8, 3 / 8, 1 / 2, 0, 0]
    assert values("count", intervals=2) == [2, 1, 2, 0, 0]
    assert values("weighted_count", intervals=2, withdrawal="at_least_one") == [4, 3, 4, 1, 1]


def test_the_sensitivity_table_is_its_parts():
    X, y = make_visit_trial(rate_ratio=0.6, random_state=0)
    table = sensitivity_table(X, y, treatment="treatment")
    assert len(table) == 3 * 3 + 4
    ranks = rank_subjects(X, y, "rate", withdrawal="at_least_one", intervals="panels")
    row = table.loc["Wilcoxon", "rate", "at_least_one"]
    assert row["p"] == pytest.approx(
        stats.mannwhitneyu(
            *(g for _, g in ranks.groupby("treatment")["rank"]), use_continuity=False
        ).pvalue
    )
    assert row["mean[1]"] == pytest.approx(ranks.query("treatment == 1")["value"].mean())
    model = GEELogisticIntervals(events="projected").fit(X[["treatment"]], y)
    assert_allclose(
        table.loc[("GEE", "projected", "as observed"), ["ratio", "p"]],
        [np.exp(model.coef_[0]), model.score_test().pvalue],
    )


def test_events_prompt_withdrawal_in_the_simulated_trial():
    X, y = make_visit_trial(3000, random_state=0)
    assert all(counts[-1] > 0 for counts in y["counts"][X["reason"] == "lack of efficacy"])
    assert ((y["stop"] == 8) == (X["reason"] == "completed")).all()
    assert (y["terminal"] == (X["reason"] == "death")).all()
