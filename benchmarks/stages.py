"""Where the time of a rate analysis goes: python -m benchmarks.stages."""

import cProfile
import pstats

from benchmarks.andersen_gill import build, simulated_trial
from benchmarks.common import best_time, duration, machine, publish, table
from skrecur import AndersenGillRate

# Each stage's functions, by file and name. None calls another.
STAGES = {
    "Reading and checking the table": [("_from_intervals", "from_intervals")],
    "Unpacking `y`, and checking `X`": [("sample", "of"), ("encoding", "read_covariates")],
    "Coding and standardising `X`": [("step_baseline", "_rate_problem")],
    "Sorting into risk sets": [("proportional_rates", "risk_sets")],
    "Newton's steps": [("proportional_rates", "solve"), ("proportional_rates", "_estimable")],
    "Score residuals": [("proportional_rates", "cluster_scores")],
    "Checking who stands behind each term": [("rate_model", "_support"), ("support", "each")],
    "The summary's DataFrame": [("estimates", "summary")],
}


def shares(subjects, repeats):
    frame = simulated_trial(subjects)

    def analyse():
        return AndersenGillRate().fit(*build(frame)).summary()

    seconds = best_time(analyse, repeats)[0]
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
        for stage, parts in STAGES.items()
    }
    found["All else"] = 1 - sum(found.values())
    cells = {stage: f"{share:.0%}" for stage, share in found.items()}
    return cells | {
        "Time": duration(seconds),
        "Function calls": f"{stats.total_calls // repeats:,}",
    }


def main():
    small, large = shares(100, 300), shares(100_000, 7)
    rows = [{"Stage": k, "100 subjects": small[k], "100,000 subjects": large[k]} for k in small]
    publish("benchmarks.md", "stages", table(rows), machine("pandas"))


if __name__ == "__main__":
    main()
