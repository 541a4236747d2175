"""Repeat a simulated trial, and report shares."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skrecur.simulate import run_study


def repeat(trial, replicates, seed=0, batch=50):
    """A frame of what ``trial(rng)`` returns, a row per replicate."""

    def run(seeds):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [trial(np.random.default_rng(child)) for child in seeds]

    seeds = np.random.SeedSequence(seed).spawn(replicates)
    batches = Parallel(n_jobs=-1)(
        delayed(run)(seeds[i : i + batch]) for i in range(0, replicates, batch)
    )
    return pd.DataFrame([row for batch in batches for row in batch])


def covers(model, term, truth, column="se"):
    """Whether the 95% interval holds the truth. One that is NaN does not."""
    row = model.summary().loc[term]
    return bool(abs(row["coef"] - truth) <= 1.959964 * row[column])


def band_covers(model, X, time, truth, **options):
    _, lower, upper = model.predict_mean_function(X, [time], return_interval=True, **options)
    return bool(lower.item() <= truth <= upper.item())


def percentages(results):
    return {name: percent(share) for name, share in results.mean().items()}


def study(generate, analyses, truth, replicates=2000):
    """The summary of a seeded study, with each failed replicate counted as a miss."""
    summary = run_study(
        generate,
        analyses,
        truth,
        n_replicates=replicates,
        n_jobs=-1,
        random_state=0,
        progress=False,
    ).summary
    for column in ("coverage", "rejection"):
        summary[column] *= summary["completed"] / replicates
    return summary


def percent(share):
    return f"{100 * share:.1f}"
