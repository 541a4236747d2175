"""The effect of a treatment within the levels of other columns."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning

from skrecur._inference.hypothesis import normal_quantile
from skrecur._utils import frames
from skrecur._utils.messages import check_choice
from skrecur._utils.notes import listening, warn
from skrecur._utils.typing import Array, Columns, Covariates
from skrecur.effects._arms import Arms
from skrecur.effects._level_ratios import CoefficientRatios, StandardisedRatios
from skrecur.effects._model_data import Coded, ModelData
from skrecur.events._array import Histories
from skrecur.events._matching import by_row, check_order, check_weights
from skrecur.models._base.coefficients import VARIANCES, with_few_joined
from skrecur.models._base.encoding import as_frame, column_names
from skrecur.models._base.sample import check_same_length
from skrecur.models._base.unwrap import unwrap

ALL = "(all)"
_RESULTS = ["ratio", "ratio_lower", "ratio_upper", "p"]


def subgroups(
    estimator: BaseEstimator,
    X: Covariates,
    y: Array,
    *,
    treatment: Columns,
    by: Columns,
    reference: Hashable = None,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    overall: bool = False,
    level: float = 0.95,
    variance: str = "robust",
) -> pd.DataFrame:
    """Tabulate the treatment's ratio within each level of some columns, and test the interactions.

    For each column in turn, the model is fitted to everyone with that column and its interaction
    with the treatment added. The baseline and the other covariates' effects are shared.

    If the model gives all subjects one ratio, that is its own ratio within each level. If it lets
    the treatment's effect depend on covariates, as ``Formula("arm * age")`` does, each ratio is
    that of the arms' means, standardised over the level's subjects as in `adjusted_means`.

    Parameters
    ----------
    estimator : estimator
        A regression model, or a Pipeline that ends in one. It is cloned, and need not be fitted.
    X : DataFrame or array-like
        The covariates, with the treatment and the columns of `by`.
    y : numpy.ndarray
        The event array.
    treatment : str or int
        The column of the arms.
    by : str, int or list
        The columns whose levels are the subgroups. Cut a measurement into groups first.
    reference : label, optional
        The arm that the others are compared with; by default the first.
    sample_weight, cluster : array-like, optional
        As in ``fit``.
    overall : bool, default=False
        Whether to begin with the ratio in everyone, from the model as it is given.
    level : float, default=0.95
        The confidence level.
    variance : {"robust", "naive", "small-sample"}, default="robust"
        As in ``summary``.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``column`` and ``level``, with a row for each ``arm`` but the ``reference``.
        ``subjects`` and ``events`` count both together, and the same with ``arm_`` and
        ``reference_`` in front count each. Then ``ratio``, ``ratio_lower``, ``ratio_upper`` and
        ``p``; the column's Wald test of equal ratios, as ``interaction_p`` and ``interaction_df``;
        and a ``note`` that says why a ratio is NaN. The test leaves out such levels.

    Examples
    --------
    >>> from skrecur import AndersenGillRate
    >>> from skrecur.datasets import load_cgd
    >>> X, y = load_cgd(return_X_y=True)
    >>> X = X[["treat", "inherit", "age"]]
    >>> table = subgroups(AndersenGillRate(), X, y, treatment="treat", by="inherit")
    >>> table[["subjects", "events", "ratio", "interaction_p"]].round(2)
                       subjects  events  ratio  interaction_p
    column  level
    inherit X-linked         86      46   0.29           0.58
            autosomal        42      30   0.42           0.58
    """
    check_choice("variance", variance, VARIANCES)
    normal_quantile(level)
    study = _Study(estimator, X, y, treatment, reference, sample_weight, cluster)
    columns = [Arms.of(study.frame, column, "by") for column in frames.as_list(by)]
    if not columns or any(column.positions == study.arms.positions for column in columns):
        raise ValueError("by must name at least one column of X, and not the treatment.")
    if overall:
        everyone = np.zeros(len(study.frame), dtype=np.intp)
        columns.insert(0, Arms(ALL, [], np.array([ALL]), everyone, pd.DataFrame()))
    tables = {}
    for column in columns:
        with listening() as notes:
            tables[column.name] = study.within(column, level, variance)
        for text, category in dict.fromkeys(with_few_joined(notes)):
            if (text, category) not in study.notes and not _is_shown(text, tables[column.name]):
                warn(f"Subgroups of {column.name!r}: {text}", category)
    table = pd.concat(tables, names=["column"])
    for text, category in study.notes:
        if not (category is ConvergenceWarning and _is_shown(text, table)):
            warn(text, category)
    return table


def _is_shown(warning: str, table: pd.DataFrame) -> bool:
    """Whether the table's notes say all that a warning of the larger model would."""
    noted = table["note"] != ""
    if "runs to infinity" in warning:
        return bool(noted.any())
    if "occurs in only one" in warning:
        return bool((table.loc[~noted, ["arm_subjects", "reference_subjects"]] > 1).all(axis=None))
    return warning.startswith("Dropped")


class _Study:
    """The data with weight, as they reach the model, and the model fitted as it was given."""

    def __init__(
        self,
        estimator: BaseEstimator,
        X: Covariates,
        y: Array,
        treatment: Columns,
        reference: Hashable,
        weight: ArrayLike | None,
        cluster: ArrayLike | None,
    ) -> None:
        frame, flat = as_frame(X), Histories.of(y)
        check_same_length(frame, flat)
        check_order(X, flat)
        weights, cluster = check_weights(weight, flat, X), by_row(cluster, "cluster", flat, X)
        used = weights > 0
        self.frame, self._y, self._flat = frame[used], y[used], flat.take(used)
        self._given = {
            "sample_weight": weights[used],
            "cluster": None if cluster is None else np.asarray(cluster)[used],
        }
        self.arms = Arms.of(self.frame, treatment, "treatment")
        self.arms = self.arms if reference is None else self.arms.led_by(reference)
        estimator = clone(getattr(estimator, "best_estimator_", estimator))
        steps, self._model = unwrap(estimator)
        raw = reached = self.frame if frames.is_frame(X) else self.frame.to_numpy()
        for step in steps:
            reached = step.fit_transform(reached, self._y)
        with listening() as self.notes:
            self._model.fit(reached, self._y, **self._given)
        fitted = ModelData(estimator, raw)
        self.arms.warn_of_followers(fitted, np.arange(len(self.frame)))
        if len(self._model.coef_) != len(fitted.fit.coding.encoder.terms):
            raise ValueError(
                "This model has several ratios for each arm, for segments of time or for outcomes. "
                "Use a model with one, or adjusted_means on each subgroup's own fit."
            )
        self._reached = as_frame(reached)
        self._coded = fitted.coded(self._reached)
        self._by_arm = [
            fitted.rows(self.arms.set_to(self.frame, arm)).frame
            for arm in range(len(self.arms.labels))
        ]
        designs = np.array([fitted.coded(frame).design for frame in self._by_arm])
        changes = designs[1:] - designs[0]
        self._changes = changes[:, 0].round(12)
        self._is_uniform = np.allclose(changes, changes[:, :1], rtol=1e-9, atol=1e-12)
        if not changes.any():
            raise ValueError(
                f"Column {self.arms.name!r} has no coefficient in the model. Keep it among the "
                "covariates, and out of the strata."
            )

    def _counts(self, column: Arms) -> tuple[Array, Array, Array]:
        """For each level and arm: its subjects, its events, and the subjects of it or the first."""
        shape, flat = (len(column.labels), len(self.arms.labels)), self._flat
        cell = column.codes * shape[1] + self.arms.codes
        events = np.bincount(cell, flat.count, np.prod(shape)).reshape(shape)
        seen = np.zeros((len(flat.labels), *shape), dtype=bool)
        seen[flat.subject, column.codes, self.arms.codes] = True
        return seen.sum(axis=0), events.astype(int), (seen | seen[:, :, :1]).sum(axis=0)

    def _ratios(
        self, column: Arms, events: Array, variance: str
    ) -> CoefficientRatios | StandardisedRatios:
        """Refit with those of the levels' own and interaction terms that the model lacks."""
        arms, size = self.arms, len(column.labels)
        # The level that gets no terms must have events in every arm, if any level has.
        others = np.delete(np.arange(size), np.argmax(events.min(axis=1)))
        cells = [(level, arm) for arm in range(len(arms.labels)) for level in others]

        def indicators(given: Array | int) -> Array:
            marks = [
                (column.codes == level) & ((given == arm) | (arm == 0)) for level, arm in cells
            ]
            return np.array(marks, dtype=float).reshape(len(cells), len(column.codes)).T

        design, stratum = self._coded
        whole = Coded(np.hstack([design, indicators(arms.codes)]), stratum)
        new = whole.independent()[design.shape[1] :]
        cells = [cell for cell, is_new in zip(cells, new, strict=True) if is_new]
        names = [
            f"{arms.name}[{arms.labels[arm]}]:" * (arm > 0)
            + f"{column.name}[{column.labels[level]}]"
            for level, arm in cells
        ]

        def extended(frame: pd.DataFrame, given: Array | int) -> pd.DataFrame:
            if not cells:
                return frame
            frame = frame.set_axis(column_names(frame), axis=1).reset_index(drop=True)
            return pd.concat([frame, pd.DataFrame(indicators(given), columns=names)], axis=1)

        model, X = self._model, extended(self._reached, arms.codes)
        if cells:
            model = clone(model)
            for name, value in model.get_params().items():
                if name.split("__")[-1] == "treatment" and value is not None:
                    products = [n for n, (_, arm) in zip(names, cells, strict=True) if arm]
                    model.set_params(**{name: [*frames.as_list(value), *products]})
            model.fit(X, self._y, **self._given)
        if not self._is_uniform:
            tables = [X, *(extended(frame, arm) for arm, frame in enumerate(self._by_arm))]
            return StandardisedRatios(model, tables, column.codes, variance)
        further = np.zeros((size, len(arms.labels), len(cells)))
        for index, cell in enumerate(cells):
            further[(*cell, index)] = 1.0
        shared = np.broadcast_to(self._changes, (size, *self._changes.shape))
        return CoefficientRatios(model, np.concatenate([shared, further[:, 1:]], axis=2), variance)

    def within(self, column: Arms, level: float, variance: str) -> pd.DataFrame:
        """The rows of one column."""
        subjects, events, both = self._counts(column)
        ratios = self._ratios(column, events, variance)
        rows, tested = [], []
        for arm, label in enumerate(self.arms.labels[1:], 1):
            known = []
            for index in range(len(column.labels)):
                pair = [0, arm]
                note = _why_not(self.arms.labels[pair], subjects[index, pair], events[index, pair])
                contrast, result = ratios.weights[index, arm - 1], dict.fromkeys(_RESULTS, np.nan)
                if not note:
                    found = ratios.estimate(contrast, str(column.labels[index]), level)
                    if found is None:
                        note = "not estimable"
                    else:
                        result = dict(found[_RESULTS])
                        known.append(contrast)
                counts = {
                    "subjects": both[index, arm],
                    "events": events[index, pair].sum(),
                    "arm_subjects": subjects[index, arm],
                    "arm_events": events[index, arm],
                    "reference_subjects": subjects[index, 0],
                    "reference_events": events[index, 0],
                }
                names = {"index": index, "arm": label, "reference": self.arms.labels[0]}
                rows.append(names | counts | result | {"note": note})
            tested += [other - known[0] for other in known[1:]]
        table = pd.DataFrame(rows).sort_values("index", kind="stable")
        table.index = pd.Index(column.labels[table.pop("index")], dtype=object, name="level")
        p, df = _interaction(ratios, np.array(tested))
        return table.assign(interaction_p=p, interaction_df=df, note=table.pop("note"))


def _why_not(labels: Array, subjects: Array, events: Array) -> str:
    """Why two arms cannot be compared in a level; empty if they can."""
    if not subjects.all():
        return f"no subjects in {labels[subjects == 0][0]}"
    if not events.any():
        return "no events"
    return "" if events.all() else f"no events in {labels[events == 0][0]}"


def _interaction(
    ratios: CoefficientRatios | StandardisedRatios, differences: Array
) -> tuple[float, int]:
    """The p-value and the degrees of freedom of the test that some contrasts are all 0."""
    if not differences.any():
        return np.nan, 0
    try:
        test = ratios.test(differences)
    except ValueError as error:
        warn(f"There is no test of interaction. {error}")
        return np.nan, 0
    return test.pvalue, test.df
