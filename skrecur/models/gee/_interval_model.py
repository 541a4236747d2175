"""What the two GEE models share."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from skrecur._inference.factored import beside
from skrecur._inference.linear import row_forms
from skrecur._inference.sandwich import Clusters, unit_weight
from skrecur._utils import grouped
from skrecur._utils.messages import check_choice, refuse
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array
from skrecur.events.reshaping._binning import Intervals, interval_names
from skrecur.models._base.coding import Coding
from skrecur.models._base.coefficients import Coefficients, Parameters
from skrecur.models._base.record import Record
from skrecur.models._base.regression import RegressionModel, solver_options
from skrecur.models._base.sample import Sample
from skrecur.models._base.terms import Terms
from skrecur.models.gee._correlation import Layout
from skrecur.models.gee._equations import GEEFit, GEEProblem
from skrecur.models.gee._mean import IntervalFit, IntervalMean

_MOST_PARAMETERS = 400
_MOST_UNSTRUCTURED = 60


class GEEModel(RegressionModel[IntervalFit]):
    """A marginal model with one observation for each subject and interval."""

    correlation: str
    interval_effects: bool
    cov_type: str
    max_iter: int
    tol: float
    intercept_: float
    correlation_: Array | float
    qic_: float
    qicu_: float
    n_iter_: int


def fit_intervals(
    model: GEEModel,
    sample: Sample,
    intervals: Intervals,
    allow_changes: bool,
    response: Callable[[GEEProblem], GEEProblem] | None = None,
) -> IntervalFit:
    """Fit a model to the counts of some intervals, or to a `response` that is made of them.

    `allow_changes` says whether a covariate may change within an interval.
    """
    check_choice(
        "correlation", model.correlation, ("independence", "exchangeable", "ar1", "unstructured")
    )
    check_choice("cov_type", model.cov_type, ("robust", "mancl-derouen"))
    edges, size, effects = intervals.edges, len(intervals.edges) - 1, model.interval_effects
    if not intervals.count.any():
        raise ValueError("No event falls in a wholly observed interval. Use shorter intervals.")
    if effects and size > _MOST_PARAMETERS:
        raise ValueError(f"{size} intervals are too many for an effect each. Use longer ones.")
    if model.correlation == "unstructured" and size > _MOST_UNSTRUCTURED:
        raise ValueError(f"{size} intervals are too many for 'unstructured'. Use 'ar1'.")
    coding, rows = Coding.learn(sample, sparse=True)
    problem, clusters = _observations(sample, rows.design, intervals, effects, allow_changes)
    is_corrected = model.cov_type == "mancl-derouen"
    options = solver_options(model.max_iter, model.tol)
    problem = response(problem) if response else problem
    gee = GEEFit(problem, model.correlation, is_corrected, **options)
    if gee.refused:
        warn(
            f"The {model.correlation} working correlation cannot be used: {gee.refused}. The "
            "fit uses independence instead; its robust standard errors are still valid."
        )
    names = [f"interval:{name}" for name in interval_names(edges[1:]) if effects]
    terms = coding.terms(intercept=True).then(Terms.further(names))
    parameters = Parameters(gee.solved, gee.leverage, is_corrected)
    coefficients = Coefficients.of(terms, parameters, gee.score_test)
    model.intercept_, model.correlation_ = float(coefficients.estimates.value[0]), gee.correlation
    model.qic_, model.qicu_, model.n_iter_ = gee.qic, gee.qicu, gee.iterations
    mean = IntervalMean(parameters, gee, edges, bool(effects), clusters)
    return IntervalFit(Record.of(sample), coding, mean, coefficients)


def _observations(
    sample: Sample, design: Array, intervals: Intervals, interval_effects: bool, allow_changes: bool
) -> tuple[GEEProblem, Clusters]:
    """Add up the pieces of each subject and interval. Also number the clusters that have any."""
    flat = sample.flat
    unit = flat.process[intervals.pieces.row]
    order = grouped.order_by(unit, intervals.pieces.start)
    intervals, unit = intervals.take(order), unit[order]
    row, position = intervals.pieces.row, intervals.position
    new = grouped.opens(unit * len(intervals.edges) + position)
    inside = np.flatnonzero(~new)
    moves = inside[row[inside] != row[inside - 1]]
    changes = moves[row_forms(design[row[moves]] - design[row[moves - 1]]) > 0]
    if not allow_changes:
        refuse(
            flat.rows.subject[row[changes]],
            "A covariate changes inside an interval",
            "Give each interval one value, such as that at its start; or add cut points there.",
        )
    new[changes] = True
    observation = np.cumsum(new) - 1
    count = np.bincount(observation, intervals.count)
    exposure = np.bincount(observation, intervals.pieces.stop - intervals.pieces.start)
    row, position, first = row[new], position[new], grouped.opens(unit[new])
    weight = sample.weight[row]
    units = Clusters(np.cumsum(first) - 1, int(first.sum()))
    layout = Layout(units, position, weight[first] / unit_weight(weight[first]))
    effects = position[:, None] == np.arange(1, len(intervals.edges) - 1 if interval_effects else 0)
    cluster, labels = pd.factorize(sample.clusters.of_row[row])
    columns = beside([np.ones(len(row)), design[row], effects])
    problem = GEEProblem(count, exposure, columns, weight, layout, Clusters(cluster, len(labels)))
    return problem, Clusters(labels, sample.clusters.size)
