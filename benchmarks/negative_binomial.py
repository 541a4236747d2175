"""Negative binomial regression beside its peers: python -m benchmarks.negative_binomial."""

from functools import partial

import statsmodels.api as sm
from numpy.testing import assert_allclose

from benchmarks.andersen_gill import build, simulated_trial
from benchmarks.common import best_time, duration, machine, publish, run_r, table
from skrecur import MixedPoissonLikelihood


def statsmodels(X, y, method):
    def fit():
        model = sm.NegativeBinomial(y["count"], sm.add_constant(X.to_numpy()), exposure=y["stop"])
        result = model.fit(method=method, maxiter=200, disp=False)
        return result.params, result.bse

    seconds, (estimates, _) = best_time(fit, 3)
    return {"seconds": seconds, "coef": estimates[1:-1], "dispersion": estimates[-1]}


def main():
    X, y = build(simulated_trial(100_000))
    ours, model = best_time(partial(MixedPoissonLikelihood().fit, X, y), 9)
    peers = {f"statsmodels, {method}": statsmodels(X, y, method) for method in ("bfgs", "newton")}
    peers["R `glm.nb`"] = run_r("negative_binomial.R", X.assign(count=y["count"], time=y["stop"]))
    row = {"`fit`": duration(ours)}
    for name, peer in peers.items():
        found = [*peer["coef"], peer["dispersion"]]
        assert_allclose(found, [*model.coef_, model.dispersion_], atol=1e-4)
        row[name] = f"{duration(peer['seconds'])} ({peer['seconds'] / ours:.1f}×)"
    publish("benchmarks.md", "negative_binomial", table([row]), machine("statsmodels"))


if __name__ == "__main__":
    main()
