from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from skrecur import PanelQuasiLikelihood, datasets
from skrecur.design import PanelDesign, balance
from skrecur.events import to_panels
from skrecur.simulate import make_panel_trial

NAMES = ["Bt*z", "Btz", "Bt", "Bz_a", "Bz_b", "B"]
ARM = "arm[treatment]"


def test_design_effects_of_table_3_4():
    actual = [[PanelDesign.preset(name, k).design_effect()[ARM] for name in NAMES] for k in (1, 2)]
    expected = [
        [1.0003, 1.0005, 1.0195, 1.1595, 1.4936, 1.1389],
        [1, 1, 1.0004, 1.0068, 1.0237, 1.0073],
    ]
    assert_allclose(actual, expected, atol=1e-4)


def theorem_1(design, edges, intercepts, effects, gamma, alpha, tau):
    """Eq. 2.14–2.18: the efficiency of the shape, then of each arm by segment and on average."""

    def moments(a, b):
        total = b**alpha - a**alpha
        return total, (b**alpha * np.log(b) - (a**alpha * np.log(a) if a else 0)) / total

    rows, full, panel = [], 0, 0
    for g, s in product(design.groups.itertuples(), range(len(edges) - 1)):
        a, b, j = edges[s], min(edges[s + 1], g.follow_up), int(g.arm == "treatment")
        if b > a:
            rate, (total, w) = (
                np.exp(intercepts[s] + j * effects[s] + gamma * g.male),
                moments(a, b),
            )
            rows.append((s, j, g.n_subjects * rate * total / (1 + tau * rate * total), w, g.male))
            spread = integrate.quad(
                lambda v, w=w: (v + 1 / alpha - w) ** 2 * alpha * np.exp(alpha * v),
                np.log(a) if a else -np.inf,
                np.log(b),
                epsabs=0,
                epsrel=1e-13,
            )
            full += g.n_subjects * rate * spread[0]
            cuts = [a, *(v for v in design.visits if a < v < b), b]
            panel += (
                g.n_subjects * rate * sum(r * (v - w) ** 2 for r, v in map(moments, cuts, cuts[1:]))
            )
    units = pd.DataFrame(rows, columns=["s", "j", "u", "w", "z"])
    sums = units.assign(w=units.u * units.w, z=units.u * units.z).groupby(["s", "j"]).sum()
    means = sums[["w", "z"]].div(sums.u, axis=0)
    centred = (
        units[["w", "z"]].to_numpy()
        - means.loc[list(zip(units.s, units.j, strict=True))].to_numpy()
    )
    (ww, zw), (_, zz) = centred.T * units.u.to_numpy() @ centred
    corrected = ww - zw**2 / zz
    loss = (1 - panel / full) / (1 + corrected / full)
    results = [1 - loss]
    for j in (0, 1):
        l_w, l_z = (means.xs(j, level="j") - j * means.xs(0, level="j")).to_numpy().T
        l_o = (1 / sums.u.xs(j, level="j") + j / sums.u.xs(0, level="j")).to_numpy()
        for mix in (*np.eye(len(l_o)), np.diff(edges) / edges[-1]):
            square = (mix @ (l_w - l_z * zw / zz)) ** 2
            results.append(
                1
                - loss
                * square
                / ((mix**2 @ l_o + (mix @ l_z) ** 2 / zz) * (corrected + panel) + square)
            )
    return results


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("visits", [1, 4])
def test_the_inverted_information_is_theorem_1(name, visits):
    design = PanelDesign.preset(name, visits).replace(parameters={"male": 0.8, "shape": 1.3})
    actual = design.efficiency()
    expected = theorem_1(design, [0, 64], [-3.5], [-0.5], 0.8, 1.3, 0.9)
    assert_allclose(
        [actual[t] for t in ("shape", "intercept", ARM)],
        np.take(expected, [0, 1, 3]),
        atol=1e-10,
        rtol=0,
    )
    later = {"intercept:(24, 64]": -4, f"{ARM}:(0, 24]": 0.2}
    actual = design.replace(segments=[24], parameters=later).efficiency()
    terms = [
        f"{term}:{part}" for term in ("intercept", ARM) for part in ("(0, 24]", "(24, 64]", "mean")
    ]
    expected = theorem_1(design, [0, 24, 64], [-3.5, -4], [0.2, -0.5], 0.8, 1.3, 0.9)
    assert_allclose([actual[term] for term in ["shape", *terms]], expected, atol=1e-10, rtol=0)


def test_joint_balance_without_overdispersion_is_fully_efficient():
    grid = {"dispersion": 0, "male": np.linspace(-4, 4, 9), "shape": np.array([[0.6], [1.4]])}
    design = PanelDesign.preset("Bt*z", 1).replace(parameters=grid)
    assert (design.efficiency()[ARM] == 1).all()
    assert (design.replace(segments=[32]).efficiency()[f"{ARM}:mean"] == 1).all()


def test_a_grid_is_its_points():
    male, dispersion = np.linspace(-4, 4, 100), np.linspace(0, 2, 100)
    design = PanelDesign.preset("B", 2, segments=[24])
    grid = design.replace(parameters={"male": male, "dispersion": dispersion[:, None]})
    point = design.replace(parameters={"male": male[7], "dispersion": dispersion[60]})
    for method in ("efficiency", "standard_errors"):
        assert {t: v[60, 7] for t, v in getattr(grid, method)().items()} == pytest.approx(
            getattr(point, method)()
        )
    schedules = design.replace(visits=[[8, 40], [30, 12]]).timing_kept()
    assert schedules[1] == pytest.approx(design.replace(visits=[12, 30]).timing_kept())


def test_one_panel_and_one_follow_up_loses_only_the_shape():
    groups = pd.DataFrame({"arm": [0, 1], "follow_up": 10, "n_subjects": 50})
    design = PanelDesign(groups, [], {"intercept": -1, "arm": -0.5, "shape": 1, "dispersion": 1})
    assert design.efficiency() == pytest.approx({"intercept": 0, "arm": 1, "shape": 0}, abs=1e-9)
    means = 10 * np.exp([-1, -1.5])
    assert design.standard_errors()["arm"] ** 2 == pytest.approx((1 / means + 1).sum() / 50)


@pytest.mark.parametrize("exact", [False, True])
def test_standard_errors_are_those_of_a_large_simulated_trial(exact):
    design = PanelDesign.preset("B", 4, segments=[32])
    design = design.replace(
        groups=design.groups.eval("n_subjects = 100 * n_subjects"),
        parameters={"male": 0.3, "shape": 1.1},
    )
    X, y = make_panel_trial(design, exact=exact, random_state=0)
    table = PanelQuasiLikelihood(segments=[32], treatment="arm").fit(X, y).summary()
    assert table["se"].drop("dispersion").to_dict() == pytest.approx(
        design.standard_errors(exact=exact), rel=0.05
    )
    assert design.replace(parameters=table["coef"]).efficiency() == pytest.approx(
        design.efficiency(), abs=0.01
    )


def test_power_and_sample_size():
    design = PanelDesign.preset("Bz_b", 1)
    size = design.sample_size(ARM)
    assert design.power(ARM, size - 1) < 0.8 <= design.power(ARM, size)
    assert size / design.sample_size(ARM, exact=True) == pytest.approx(
        design.design_effect()[ARM], rel=0.01
    )
    assert design.power("shape") == pytest.approx(0.05)
    assert design.replace(segments=[32]).power(f"{ARM}:mean", 4000) > 0.9


@pytest.mark.parametrize("segments", [None, [24]])
def test_best_visits_beat_every_schedule_of_whole_months(segments):
    design = PanelDesign.preset("Bz_b", segments=segments).replace(parameters={"shape": 1.3})
    best = design.best_visits(3 + bool(segments))
    assert best[-1] == 64
    others = design.replace(visits=np.array(list(combinations(range(1, 64), 2))))
    kept = design.replace(visits=best).timing_kept()
    assert others.timing_kept().max() - 1e-4 <= kept < others.timing_kept().max() + 0.01
    assert (
        design.replace(visits=best).efficiency()["shape"]
        >= others.efficiency()["shape"].max() - 1e-4
    )


@pytest.mark.parametrize("criterion", ["efficiency", "variance"])
def test_best_allocation_by_exhaustion(criterion):
    design = PanelDesign.preset("B", 1).replace(parameters={"male": 0.5})
    design = design.replace(groups=design.groups.eval("n_subjects = n_subjects / 20"))
    kinds = design.groups.query("follow_up == 64")

    def merit(recruits):
        larger = design.replace(groups=pd.concat([design.groups, recruits]))
        return (
            larger.efficiency()[ARM]
            if criterion == "efficiency"
            else -larger.standard_errors()[ARM]
        )

    recruits = design.best_allocation(6, ARM, criterion=criterion)
    assert recruits["n_subjects"].sum() == 6
    every = [merit(kinds.assign(n_subjects=n)) for n in product(range(7), repeat=4) if sum(n) == 6]
    assert merit(recruits) == pytest.approx(max(every), abs=1e-4)


def test_bad_designs():
    design = PanelDesign.preset("B")
    with pytest.raises(ValueError, match="has no term 'sex'"):
        design.replace(parameters={"sex": 1})
    with pytest.raises(ValueError, match="needs a value for 'age'"):
        design.replace(groups=design.groups.assign(age=np.arange(28) % 5))
    with pytest.raises(ValueError, match=r"cannot estimate 'arm\[treatment\]:\(56, 64\]'"):
        design.replace(
            groups=design.groups.query("arm == 'control' or follow_up < 64"), segments=[56]
        )


def test_balance_of_the_bladder_trial():
    X, y = datasets.load_bladder(return_X_y=True)
    X = X[["treatment", "number"]]
    model = PanelQuasiLikelihood(treatment="treatment").fit(X, y)
    tables = [balance(model, X, y, visits=np.linspace(0, 64, k + 1)) for k in (2, 4, 8)]
    assert_allclose([table["timing_kept"][0] for table in tables], [0.204, 0.538, 0.751], atol=1e-3)
    expected = {
        "follow_up_imbalance": [0.017, -0.005],
        "covariate_imbalance[number]": [-0.132, 0.661],
        "correlation[number]": [-0.113, -0.113],
        "imbalance": [0.013, 0.017],
        "raw_follow_up": [0.083, 0.028],
        "raw_joint": [0.068, 0.029],
    }
    assert_allclose(tables[0][list(expected)].T, list(expected.values()), atol=1e-3)
    pd.testing.assert_frame_equal(balance(model, X, to_panels(y, [32])), tables[0])
    with pytest.raises(ValueError, match="two-valued"):
        balance(model, X, y, treatment="number")


def test_balance_implies_the_efficiency_of_the_same_design():
    design = PanelDesign.preset("B", 2, segments=[24])
    X, y = make_panel_trial(design, random_state=0)
    model = PanelQuasiLikelihood(segments=[24], treatment="arm").fit(X, y)
    table, design = balance(model, X, y), design.replace(parameters=model.summary()["coef"])
    assert_allclose(
        table["efficiency"], [design.efficiency()[f"{ARM}:{s}"] for s in table["segment"]]
    )
    assert table["timing_kept"][0] == pytest.approx(design.timing_kept())
