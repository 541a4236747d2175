"""Where the time of an analysis goes: python -m benchmarks.stages."""

import cProfile
import pstats
import resource

from benchmarks.andersen_gill import build, simulated_trial
from benchmarks.common import best_time, duration, machine, publish, table
from skrecur import AndersenGillRate, MixedPoissonLikelihood

# Each stage's functions, by file and name. None calls another.
UNPACKING = {"Unpacking `y`, and checking `X`": [("sample", "of"), ("encoding", "read_covariates")]}
RATE = {
    "Reading and checking the table": [("_from_intervals", "from_intervals")],
    **UNPACKING,
    "Coding and standardising `X`": [("step_baseline", "_rate_problem")],
    "Sorting into risk sets": [("proportional_rates", "risk_sets")],
    "Newton's steps": [("proportional_rates", "solve"), ("proportional_rates", "_estimable")],
    "Score residuals": [("proportional_rates", "cluster_scores")],
    "Checking who stands behind each term": [("rate_model", "_support"), ("support", "each")],
    "The summary's DataFrame": [("estimates", "summary")],
}
NEGATIVE_BINOMIAL = {
    **UNPACKING,
    "Coding and standardising `X`": [("mean_model", "_learn_design")],
    "Newton's steps": [("mixed_poisson_likelihood", "_maximise")],
    "Robust standard errors": [("mixed_poisson", "solved")],
}


def shares(analyse, stages, repeats):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    seconds = best_time(analyse, repeats)[0]
    faults = resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
    with cProfile.Profile() as profile:
        for _ in range(repeats):
            analyse()
    stats = pstats.Stats(profile)
    found = {
        stage: sum(
            own[3]
            for (path, _, name), own in stats.stats.items()
            if any(name == function and path.endswith(f"{file}.py") for file, function in parts)
        )
        / stats.total_tt
        for stage, parts in stages.items()
    }
    found["All else"] = 1 - sum(found.values())
    cells = {stage: f"{share:.0%}" for stage, share in found.items()}
    return cells | {
        "Time": duration(seconds),
        "Function calls": f"{stats.total_calls // repeats:,}",
        "Page faults": f"{faults // repeats:,}",
    }


def rate_shares(subjects, repeats):
    frame = simulated_trial(subjects)
    return shares(lambda: AndersenGillRate().fit(*build(frame)).summary(), RATE, repeats)


def main():
    small, large = rate_shares(100, 300), rate_shares(100_000, 7)
    rows = [{"Stage": k, "100 subjects": small[k], "100,000 subjects": large[k]} for k in small]
    publish("benchmarks.md", "stages", table(rows), machine("pandas"))
    X, y = build(simulated_trial(100_000))
    found = shares(lambda: MixedPoissonLikelihood().fit(X, y), NEGATIVE_BINOMIAL, 7)
    rows = [{"Stage": stage, "Share": share} for stage, share in found.items()]
    publish("benchmarks.md", "negative_binomial_stages", table(rows))


if __name__ == "__main__":
    main()
