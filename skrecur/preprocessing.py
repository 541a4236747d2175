"""Interactions, transforms and splines, written as a formula."""

import re
from collections.abc import Callable, Hashable, Mapping
from types import MappingProxyType
from typing import Self

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skrecur import _migration
from skrecur._utils import formula_code, formulas, frames
from skrecur._utils.messages import check_choice, listing
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array, Columns, Covariates
from skrecur.models._base import sparse_columns
from skrecur.models._base.encoding import (
    Encoder,
    Levels,
    column_name,
    find_columns,
    name_rows,
    read_covariates,
)

__all__ = ["Formula"]

_ALIAS = "_column{}_"
_ALIASES = re.compile(_ALIAS.format(r"(\d+)"))
_FROM_R = {
    r"\bfactor\(": "For factor(x), write C(x).",
    r"\bns\(": "For ns(x, 3), write cr(x, 3, constraints='center').",
    r"\bstrata\(": "Give strata to the model, and name their column in passthrough=.",
    r"\bcluster\(": "Give clusters to fit, as cluster=.",
    r"\boffset\(": "No offset is needed: y holds the time at risk.",
    r"(^|[\s~+])\.($|[\s+-])": "Name each column, in place of the dot.",
}
_CATEGORICAL = re.compile(rf"(?:C\()?{_ALIASES.pattern}(?:\)|,.*)?")


@stateful_transform
def _spline(
    values: pd.Series, *arguments: object, _state: dict[str, float] | None = None, **options: object
) -> formulaic.FactorValues:
    """A B-spline that extrapolates, as in R. It warns only well outside the training range."""
    if _state and "upper_bound" in _state:
        low, high = _state["lower_bound"], _state["upper_bound"]
        if max(low - np.min(values), np.max(values) - high) > 0.15 * (high - low):
            warn(
                f"A spline was learnt on values from {low:g} to {high:g}, and is used from "
                f"{np.min(values):g} to {np.max(values):g}. That far out, it is a wild guess."
            )
    return basis_spline(values, *arguments, _state=_state, **{"extrapolation": "extend"} | options)


_CONTEXT = {"bs": _spline, "sqrt": np.sqrt, "log1p": np.log1p}


class Formula(TransformerMixin, BaseEstimator):
    """Make a model's columns from a formula, with formulaic.

    Levels, knots and centres are learnt in `fit` and applied unchanged later. Text and categorical
    columns are coded against their first level, as the estimators code them, and there is no
    intercept column. The output is a DataFrame, so that summaries show names such as
    ``treat[rIFN-g]:age``, and ``wald_test("treat:age")`` tests all the columns of that term.

    A formula is Python code. Never build one from text that you do not trust.

    Parameters
    ----------
    formula : str
        The right-hand side, as in ``"treat * sex + bs(age, 3)"``. ``a:b`` is a product, ``a * b``
        adds the main effects, and ``C(x)`` makes categories of a number. There are also ``log``,
        ``sqrt``, ``I(x ** 2)``, ``center``, ``poly`` and ``bs``. Put a name with spaces or signs
        between backticks. Within a function, ``^`` is a power and ``&``, ``|`` and ``!`` are
        logical, with R's precedence; ``~`` also means "not".
    passthrough : str or list, optional
        Columns to hand on as they are, such as the model's strata.
    handle_unknown : {"error", "warn"}, default="error"
        What a level that `fit` did not see gives: an error, or a warning and the first level.
    sparse_output : bool, default=False
        Whether the dummies of a term with many levels have pandas' sparse type. That saves time
        and memory before a skrecur model. Many of scikit-learn's steps would make them dense again.

    Attributes
    ----------
    terms_ : dict
        The output columns of each term.
    categories_ : dict
        The levels of each column that is coded as categories.
    n_features_in_ : int
    feature_names_in_ : numpy.ndarray

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skrecur import AndersenGillRate
    >>> from skrecur.datasets import load_cgd
    >>> X, y = load_cgd(return_X_y=True)
    >>> model = make_pipeline(Formula("treat * inherit + age"), AndersenGillRate()).fit(X, y)
    >>> model[-1].summary()["coef"].round(2)
    term
    treat[rIFN-g]                      -1.23
    inherit[autosomal]                  0.28
    age                                -0.04
    treat[rIFN-g]:inherit[autosomal]    0.35
    Name: coef, dtype: float64
    """

    # Maps the rewritten code of each factor to what the user wrote.
    _labels: Mapping[str, str] = MappingProxyType({})

    def __init__(
        self,
        formula: str,
        *,
        passthrough: Columns | None = None,
        handle_unknown: str = "error",
        sparse_output: bool = False,
    ) -> None:
        self.formula = formula
        self.passthrough = passthrough
        self.handle_unknown = handle_unknown
        self.sparse_output = sparse_output

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(_migration.upgraded(type(self), state))

    def fit(self, X: Covariates, y: object = None) -> Self:
        """Learn the levels and the constants of the transforms.

        Parameters
        ----------
        X : DataFrame or array-like
            The columns of an array are called ``x0``, ``x1`` and so on.
        y : ignored

        Returns
        -------
        self
        """
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Covariates, y: object = None) -> pd.DataFrame:
        """Do `fit` and `transform` in one pass."""
        check_choice("handle_unknown", self.handle_unknown, ("error", "warn"))
        if not isinstance(self.formula, str) or not self.formula.strip(" ~"):
            raise ValueError("formula must be text that names columns, as in 'treat * sex + age'.")
        frame = read_covariates(self, X, reset=True)
        self._inputs = names = [column_name(label, i) for i, label in enumerate(frame.columns)]
        text, self._used = formulas.substituted(self.formula, names, _ALIAS)
        for pattern, remedy in _FROM_R.items():
            if re.search(pattern, text):
                raise ValueError(f"The formula {self.formula!r} cannot be used. {remedy}")
        self._passed = find_columns(frame, self.passthrough, "passthrough")
        groups = Encoder(frame, sorted(set(range(len(names))) - set(self._used)), name_rows).groups
        texts = [i for i in self._used if groups[names[i]] != [names[i]]]
        self._levels = {i: Levels.learn(frame, [i], name_rows).labels for i in texts}
        self.categories_: dict[str, list[Hashable]] = {}
        matrix = self._evaluate(text, self._data(frame))
        self._spec = spec = matrix.model_spec
        readable = {}
        for factor, (_, state) in spec.encoder_state.items():
            written = self._as_written(factor)
            if "categories" in state and (column := _CATEGORICAL.fullmatch(written)):
                self.categories_[names[int(column[1])]] = list(state["categories"])
                readable[written] = _ALIAS.format(column[1])
            if len(state.get("categories", "..")) < 2:
                term = self._plain(written)
                raise ValueError(f"{term!r} has one level. Take it out of the formula.")
        self.terms_ = {
            self._name(str(term), readable): [self._name(name, readable) for name in columns]
            for term, _, columns in spec.structure
            if columns != ["Intercept"]
        }
        outputs = self.get_feature_names_out()
        if (twice := pd.Index(outputs).duplicated()).any():
            raise ValueError(
                f"The formula gives {listing(outputs[twice])} twice. Keep one of each."
            )
        result = self._finish(matrix, frame)
        self._check_rows_independent(frame, result)
        return result

    def transform(self, X: Covariates) -> pd.DataFrame:
        """Make the columns.

        Parameters
        ----------
        X : DataFrame or array-like
            With the columns that `fit` had.

        Returns
        -------
        pandas.DataFrame
        """
        check_is_fitted(self, "terms_")
        return self._transform(read_covariates(self, X, reset=False))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Give the names of the output columns."""
        check_is_fitted(self, "terms_")
        made = [name for columns in self.terms_.values() for name in columns]
        return np.array([*made, *(self._inputs[i] for i in self._passed)], dtype=object)

    def _transform(self, frame: pd.DataFrame) -> pd.DataFrame:
        data = self._data(frame)
        result = self._finish(self._evaluate(self._spec, data), frame)
        _migration.check_formula(self, TRANSFORMS | self._context(), data)
        return result

    def _context(self) -> dict[str, Callable[..., object]]:
        return _CONTEXT | formula_code.context(self._checked_levels)

    def _as_written(self, text: str) -> str:
        for code in sorted(self._labels, key=len, reverse=True):
            text = text.replace(code, self._labels[code])
        return text

    def _plain(self, text: str) -> str:
        return _ALIASES.sub(lambda alias: self._inputs[int(alias[1])], text)

    def _name(self, text: str, readable: dict[str, str]) -> str:
        text = self._as_written(text)
        for factor in sorted(readable, key=len, reverse=True):
            text = text.replace(factor, readable[factor])
        return self._plain(re.sub(r"(?<=[_)])\[T\.", "[", text))

    def _data(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns that are used, under names that are safe as code."""
        columns = {}
        for position in self._used:
            name, values = self._inputs[position], frame.iloc[:, position].reset_index(drop=True)
            if (missing := values.isna().to_numpy()).any():
                raise ValueError(
                    f"Column {name!r} of X has missing values for {name_rows(missing)}. Fill them "
                    "in, or leave out incomplete subjects with missing='drop' in the constructor."
                )
            levels = self._levels.get(position, self.categories_.get(name))
            if levels is not None:
                values = self._replace_unseen(f"Column {name!r}", values, list(levels))
            if position in self._levels:
                codes, seen = frames.levels([values])
                codes = frames.positions(seen, self._levels[position])[codes]
                labels = pd.Index(self._levels[position], dtype=object, tupleize_cols=False)
                values = pd.Series(pd.Categorical.from_codes(codes, labels))
            else:
                whole = values.dtype.kind in "biu"
                # Whole numbers stay whole, for the names of their levels.
                values = pd.Series(values.to_numpy(np.int64 if whole else float))
            columns[_ALIAS.format(position)] = values
        return pd.DataFrame(columns, index=range(len(frame)))

    def _checked_levels(
        self, code: str | None, values: pd.Series, levels: list[Hashable] | None
    ) -> pd.Series:
        """Check for values outside the levels, which would be coded like the reference."""
        if code is not None and levels is not None:
            return self._replace_unseen(
                f"The term {self._plain(self._as_written(code))!r}", values, levels
            )
        if (lost := values.isna() if levels is None else ~values.isin(levels)).any():
            raise ValueError(
                f"The formula {self.formula!r} gives no category to {name_rows(lost.to_numpy())}, "
                f"whose values are {listing(list(values[lost].unique()))}. Give each row a value, "
                "and list every value in any levels=."
            )
        return values

    def _replace_unseen(self, what: str, values: pd.Series, levels: list[Hashable]) -> pd.Series:
        if (known := values.isin(levels)).all():
            return values
        new = listing(list(values[~known].unique()))
        problem = f"{what} has levels that fit did not see: {new}."
        if self.handle_unknown == "error":
            raise ValueError(
                f"{problem} Use one of {listing(levels, 20)}, or set handle_unknown='warn'."
            )
        warn(f"{problem} They are treated as the first level, {levels[0]!r}.")
        return pd.Series(
            np.where(known, values.to_numpy(object), np.asarray(levels[0])), dtype=object
        )

    def _evaluate(
        self, spec: str | formulaic.ModelSpec, data: pd.DataFrame
    ) -> formulaic.ModelMatrix:
        try:
            if isinstance(spec, str):
                numbers = data.select_dtypes("number")
                flags = [name for name in numbers if numbers[name].isin((0, 1)).all()]
                text, self._labels = formula_code.rewritten(spec, list(numbers), flags)
                parsed = formulaic.Formula(text)
                if not isinstance(parsed, formulaic.SimpleFormula):
                    raise ValueError("Give only the terms, without '~' or '|': y holds the events.")
                output = "sparse" if self.sparse_output else "numpy"
                spec = formulaic.ModelSpec(formula=parsed, na_action="ignore", output=output)
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(data, context=self._context())
        except (FormulaicError, SyntaxError, TypeError) as error:
            # The later lines repeat the formula, in a terminal's colours.
            reason = self._plain(self._as_written(str(error).split("\n")[0]))
            raise ValueError(
                f"The formula {self.formula!r} cannot be used. {reason} The columns are "
                f"{listing(self._inputs, 20)}; put a name with spaces or signs between backticks."
            ) from error

    def _finish(self, matrix: formulaic.ModelMatrix, frame: pd.DataFrame) -> pd.DataFrame:
        is_term = np.array(self._spec.column_names) != "Intercept"
        if self._spec.output == "sparse":
            values = sparse.coo_array(matrix.tocsc()[:, is_term], dtype=float)
            wanted = getattr(self, "_sklearn_output_config", {}).get("transform")
            if (wanted or get_config()["transform_output"]) == "polars":
                raise ValueError("Polars has no sparse columns. Leave sparse_output=True out.")
            result = sparse_columns.as_frame(values)
            rows, columns = (place[~np.isfinite(values.data)] for place in values.coords)
        else:
            values = np.asarray(matrix, dtype=float)[:, is_term]
            result = pd.DataFrame(values, copy=False)
            rows, columns = np.divmod(np.flatnonzero(~np.isfinite(values)), max(is_term.sum(), 1))
        names = self.get_feature_names_out()
        if len(rows):
            raise ValueError(
                f"The formula's {names[columns.min()]!r} is not finite for "
                f"{name_rows(np.bincount(rows))}. For the log of a count, write log(1 + x)."
            )
        result.index, result.columns = frame.index, names[: values.shape[1]]
        for position in self._passed:
            result[self._inputs[position]] = frame.iloc[:, position].array
        return result

    def _check_rows_independent(self, frame: pd.DataFrame, result: pd.DataFrame) -> None:
        """Refuse a term whose value in one row depends on the others, as x - x.mean() does."""
        for term, columns in self.terms_.items():
            if "(" in term and columns and re.search(r"\.\w+\(|\b(lag|len|sum|max|min)\(", term):
                order = np.argsort(result[columns[0]].to_numpy(), kind="stable")
                rows = order[[0, len(order) // 2, -1]]
                try:
                    alone = pd.concat([self._transform(frame.iloc[[row]]) for row in rows])
                    same = np.allclose(alone[columns], result[columns].iloc[rows])
                except ValueError:
                    same = False
                if not same:
                    raise ValueError(
                        f"The term {term!r} depends on the other rows, so it would change its "
                        "meaning in predict. Use center(x) or scale(x), or write the number."
                    )
