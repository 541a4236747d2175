"""SharedFrailty beside its peers: python -m benchmarks.shared_frailty."""

from functools import partial

import numpy as np
from numpy.testing import assert_allclose

from benchmarks.andersen_gill import COVARIATES, build, simulated_trial
from benchmarks.common import best_time, duration, machine, publish, run_r, table
from skrecur import SharedFrailty


def pypi_survival(frame):
    import survival

    formula = f"Surv(start, stop, event) ~ {' + '.join(COVARIATES)} + frailty(id)"
    return np.ravel(survival.coxph(formula, frame, ties="breslow", timefix=False).coefficients)[:10]


def main():
    frame, model = simulated_trial(10_000), SharedFrailty()
    large = best_time(partial(model.fit, *build(simulated_trial(100_000))), 3)[0]
    ours = best_time(partial(model.fit, *build(frame)), 7)[0]
    in_r = run_r("frailty.R", frame)
    peers = {
        "R `coxph` with `frailty()`": (in_r["seconds"], in_r["coef"]),
        "PyPI survival": best_time(partial(pypi_survival, frame), 1),
    }
    rows = [{"Library": "skrecur", "10,000 subjects": duration(ours), "Ratio": "1"}]
    for name, (seconds, coef) in peers.items():
        # The peers stop their search for the variance early.
        assert_allclose(coef, model.coef_, atol=2e-3)
        rows.append(
            {
                "Library": name,
                "10,000 subjects": duration(seconds),
                "Ratio": f"{seconds / ours:.3g}",
            }
        )
    growth = f"100,000 subjects take {duration(large)}, which is {large / ours:.1f} times as long."
    publish("benchmarks.md", "shared_frailty", table(rows), growth, machine("scipy", "survival"))


if __name__ == "__main__":
    main()
