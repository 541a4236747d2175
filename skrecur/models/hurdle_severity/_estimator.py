"""Zero-heavy diary counts, jointly with their severities."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from skrecur._inference.estimates import Estimates
from skrecur._inference.hypothesis import ChiSquareTest, restricted_score_test
from skrecur._inference.linear import among_kept, inverse
from skrecur._inference.sandwich import sandwich
from skrecur._inference.solver import Solved
from skrecur._utils.messages import check_choice, check_number, listing
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array
from skrecur.models._base.sample import Sample
from skrecur.models._base.terms import Terms
from skrecur.models.hurdle_severity._daily_outcomes import COUNT, NAMES
from skrecur.models.hurdle_severity._effect_links import LINKS, PAIRS, correlation_matrix, jacobian
from skrecur.models.hurdle_severity._layout import SPREADS, Layout
from skrecur.models.hurdle_severity._mcmc import mixing, sample_posterior
from skrecur.models.hurdle_severity._periods import WEEK, Cells
from skrecur.models.hurdle_severity._results import DiaryResults, credible

_CONSTANT = ("Every day has events", "No day has more than one event", "All rated days are alike")


class HurdleSeverityModel(DiaryResults):
    """A joint model of whether a day has events, how many, and whether it is severe.

    Presence and severity are logistic, and the count is zero-truncated Poisson. Each has a curve
    in time for each arm, further covariates, and a normal random effect. Severity is seen only on
    days with events, so it is biased unless the effects are linked (Juarez-Colunga 2011).

    Parameters
    ----------
    link : {"shared", "multivariate", "separate"}, default="shared"
        One shared effect beside each outcome's own; any covariance; or independence.
    treatment : str or int, optional
        The column of `X` whose levels get their own curves. By default the first, if it is
        categorical or has two values. An empty list gives one curve for all.
    curve : {"spline", "linear"}, default="spline"
        A cubic B-spline or a straight line.
    knots : int or array-like, optional
        The spline's inner knots in days, or their number: by default one for every ten periods,
        and at most four.
    period : int or None, default=7
        The days that share their random effects and linear predictors. None gives one set of
        effects per subject, with curves that step weekly.
    inference : {"ml", "mcmc"}, default="ml"
        Maximum likelihood with standard errors clustered by subject; or a Bayesian analysis,
        which needs the ``bayes`` extra.
    priors : {"default", "thesis"}, default="default"
        For MCMC: weakly informative priors, or the vague ones of Juarez-Colunga (2011).
    autoregressive : bool, default=False
        For MCMC: whether a subject's effects follow an AR(1) process over periods.
    n_chains, n_warmup, n_draws : int, default=2, 500, 1000
        For MCMC: the chains, and the iterations that each discards and keeps.
    random_state : int, optional
        For MCMC: the seed.
    max_iter : int, default=100
        The most Newton steps.
    tol : float, default=1e-3
        Stop when a step would move the linear predictors by less than about this.
    horizon : float, optional
        The default horizon of `predict`; otherwise the longest follow-up in training, which differs
        between folds and between bags.

    Attributes
    ----------
    coef_, covariance_, naive_covariance_ : numpy.ndarray
        The covariates' effects on presence, then on the count, then on severity. An arm's is its
        difference averaged over all recorded days. After MCMC, the posterior mean and covariance.
    intercept_, variances_ : numpy.ndarray of shape (3,)
        The average level of each outcome, and the variance of its random effect.
    correlations_ : numpy.ndarray of shape (3, 3)
        Between the random effects.
    shared_share_ : numpy.ndarray of shape (3,)
        The share of each variance that is due to the shared effect. Under the multivariate link,
        the share that the other two effects explain.
    loadings_, specific_variances_, shared_variance_
        Under the shared link: the loadings, of which the first is 1, and the variances of the
        outcomes' own effects and of the shared one. They mean little without correlation.
    log_likelihood_ : float
        After maximum likelihood.
    dic_ : pandas.DataFrame
        After MCMC: each outcome's mean ``deviance`` given the random effects, its
        ``effective_parameters``, and their sum, ``dic``.
    n_iter_ : int
        The Newton steps on the final quadrature rule, or the draws kept.

    Examples
    --------
    >>> from skrecur.simulate import make_diary
    >>> X, y = make_diary(n_days=84, correlation=0.7, random_state=0)
    >>> HurdleSeverityModel(curve="linear").fit(X, y).correlations_.round(1)[0]
    array([1. , 0.7, 0.8])
    """

    def __init__(
        self,
        link: str = "shared",
        *,
        treatment: Any = None,
        curve: str = "spline",
        knots: Any = None,
        period: int | None = WEEK,
        inference: str = "ml",
        priors: str = "default",
        autoregressive: bool = False,
        n_chains: int = 2,
        n_warmup: int = 500,
        n_draws: int = 1000,
        random_state: Any = None,
        max_iter: int = 100,
        tol: float = 1e-3,
        horizon: float | None = None,
    ) -> None:
        self.link = link
        self.treatment = treatment
        self.curve = curve
        self.knots = knots
        self.period = period
        self.inference = inference
        self.priors = priors
        self.autoregressive = autoregressive
        self.n_chains = n_chains
        self.n_warmup = n_warmup
        self.n_draws = n_draws
        self.random_state = random_state
        self.max_iter = max_iter
        self.tol = tol
        self.horizon = horizon

    def _check_options(self) -> None:
        check_choice("link", self.link, LINKS)
        check_choice("curve", self.curve, ("spline", "linear"))
        check_choice("inference", self.inference, ("ml", "mcmc"))
        check_choice("priors", self.priors, ("default", "thesis"))
        # With one day, a logistic outcome says nothing about its variance.
        check_number("period", WEEK if self.period is None else self.period, 2, whole=True)
        if self.autoregressive and (self.inference == "ml" or self.period is None):
            raise ValueError("autoregressive=True needs inference='mcmc' and a period.")
        if self.curve == "linear" and self.knots is not None:
            raise ValueError("A straight line has no knots. Leave them out, or use curve='spline'.")

    def _fit(self, sample: Sample) -> None:
        self._check_options()
        self._options = self._check_solver_options()
        sample.require_whole_subjects()
        for name in (
            "loadings_",
            "specific_variances_",
            "shared_variance_",
            "dic_",
            "log_likelihood_",
        ):
            self.__dict__.pop(name, None)
        length = self.period or WEEK
        cells = Cells.of(sample, length, per_subject=self.period is None)
        covariates = self._learn_coding(sample)
        shape = {"treatment": self.treatment, "curve": self.curve, "knots": self.knots}
        self._layout = Layout(
            sample, cells, self._encoder, covariates, length, LINKS[self.link], **shape
        )
        self._problem, terms, kept = self._layout.problem, self._layout.terms, self._layout.kept
        for name, outcome, cause in zip(NAMES, cells.outcomes, _CONSTANT, strict=True):
            if outcome.is_constant:
                warn(
                    f"{cause}, so the diaries say nothing about {name}. Use the other outcomes "
                    "only."
                )
        infer = self._maximise if self.inference == "ml" else self._sample
        spreads = [True] * 3 + [self.link != "separate"] * 3
        effects = infer(sample, cells, terms, np.append(kept, spreads))
        subject = sample.flat.rows.subject[cells.row[0]]
        keys = {"period": cells.period[0].astype(int) + 1} if self.period else {}
        self._effects = pd.DataFrame(
            {"subject": subject} | keys | dict(zip(NAMES, effects, strict=True))
        )
        value, width = self._estimates.value, len(kept)
        self.intercept_ = value[: width : width // 3]
        self.variances_ = value[width : width + 3]
        self.correlations_ = correlation_matrix(value[width + 3 : width + 6])
        if self.link != "shared":
            smoothed = self.correlations_ + 1e-12 * np.eye(3)
            self.shared_share_ = (1 - 1 / np.diag(inverse(smoothed))).clip(0, 1)

    def _maximise(self, sample: Sample, cells: Cells, terms: Terms, kept: Array) -> Array:
        problem = self._problem
        solution = problem.maximise(problem.start(), **self._options)
        value, state, width = solution.value, solution.state, problem.width
        self._value, self._draws, self.n_iter_ = value, None, solution.iterations
        size, spreads = kept.sum(), problem.link.components(value[width:])
        carry = block_diag(np.eye(width), jacobian(problem.link.components, value[width:]))[:size]
        runaway = np.append(problem.runaway(solution), np.zeros(6))
        for k, (outcome, block) in enumerate(zip(problem.outcomes, problem.blocks, strict=True)):
            if outcome.is_constant:
                runaway[block] = np.sqrt(2 + np.arange(block.stop - block.start))
                runaway[width:][_involving(np.arange(3) == k)] = 1.0
        solved = Solved(
            kept,
            np.append(value[:width], spreads)[:size],
            problem.influences(value, state) @ carry.T,
            carry @ inverse(state.observed) @ carry.T,
            runaway[:size],
            solution.unsettled.any() & (np.abs(carry @ solution.step) > self.tol),
        )
        self._report(terms, solved)
        self._note_boundaries(spreads)
        self.log_likelihood_ = state.objective - cells.log_factorials
        if self.link == "shared":
            self._note_shared(problem.link.loadings(value[width:])[:, 3], spreads[:3])
        return problem.effects(value, state)

    def _note_boundaries(self, spreads: Array) -> None:
        """A spread at the end of its range has no standard error that means anything."""
        at_end = _involving(spreads[:3] < 1e-3) | np.append(
            [False] * 3, np.abs(spreads[3:]) > 0.999
        )
        at_end &= np.isfinite(self._estimates.covariance.diagonal()[-6:])
        if at_end.any():
            for matrix in (self._estimates.covariance, self._estimates.naive_covariance):
                matrix[-6:][at_end] = matrix[:, -6:][:, at_end] = np.nan
            warn(
                "A variance is 0 or a correlation is ±1, so "
                f"{listing(np.array(SPREADS)[at_end], 6)} has no standard error. The other terms "
                "are unaffected; to test the correlations, use association_test."
            )

    def _note_shared(self, shared: Array, variances: Array) -> None:
        """Describe the shared effect, from the outcomes' loadings on a standard normal."""
        with np.errstate(all="ignore"):
            self.loadings_, self.shared_share_ = shared / shared[0], shared**2 / variances
        self.shared_variance_ = float(shared[0] ** 2)
        self.specific_variances_ = (variances - shared**2).clip(0)

    def _sample(self, sample: Sample, cells: Cells, terms: Terms, kept: Array) -> Array:
        check_number("n_chains", self.n_chains, 1, whole=True)
        check_number("n_warmup and n_draws", [self.n_warmup, self.n_draws], 10, whole=True)
        if np.any(sample.weight != 1) or np.any(sample.clusters.of_row != sample.flat.subject):
            raise ValueError("A posterior has no sampling weights or clusters. Use inference='ml'.")
        period = cells.period[0].astype(int)
        series = period - period.min(), sample.flat.process[cells.row[0]]
        posterior = sample_posterior(
            self._problem,
            self.link,
            self.priors,
            series if self.autoregressive else None,
            int(check_random_state(self.random_state).randint(2**31 - 1)),
            num_chains=self.n_chains,
            num_warmup=self.n_warmup,
            num_samples=self.n_draws,
        )
        draws, width = posterior.draws, self._problem.width
        if self.link == "separate":
            draws = np.delete(draws, slice(width + 3, width + 6), axis=2)
        if self.autoregressive:
            terms, kept = terms.with_plain("autocorrelation"), np.append(kept, True)
        mean = draws.mean(axis=(0, 1))
        self.n_iter_, none = self.n_chains * self.n_draws, np.zeros(len(mean))
        # Scaled like this, the draws' sandwich is their covariance.
        spread = (draws - mean).reshape(self.n_iter_, -1) / np.sqrt(self.n_iter_ - 1)
        self._report(terms, Solved(kept, mean, spread, sandwich(spread), none, none > 0))
        self._draws = draws @ terms.transform[:, kept].T
        self._mixing = mixing(self._draws)
        self._warn_of_poor_mixing(posterior.divergences)
        if posterior.shared is not None:
            self._note_shared(posterior.shared.mean(axis=(0, 1)), mean[width : width + 3])
        effective = posterior.deviance - posterior.deviance_at_mean
        deviance = posterior.deviance + 2 * cells.log_factorials * (np.arange(3) == COUNT)
        columns = {
            "deviance": deviance,
            "effective_parameters": effective,
            "dic": deviance + effective,
        }
        self.dic_ = pd.DataFrame(columns, index=pd.Index(NAMES, name="outcome"))
        return posterior.effects

    def _warn_of_poor_mixing(self, divergences: int) -> None:
        r_hat, size = self._mixing
        poor = ~self._estimates.dropped & ~((r_hat <= 1.05) & (size >= 100))
        if poor.any():
            warn(
                f"The chains mixed poorly for {listing(np.array(self._estimates.names)[poor])}: "
                "R-hat is above 1.05 or the effective sample size below 100 (see summary). Raise "
                "n_draws and n_warmup.",
                ConvergenceWarning,
            )
        if divergences > 0.002 * self.n_iter_:
            warn(
                f"{divergences} transitions diverged, so the draws may miss part of the posterior. "
                "Raise n_warmup, or use the default priors or a simpler curve.",
                ConvergenceWarning,
            )

    def summary(self, level: float = 0.95, *, variance: str = "robust") -> pd.DataFrame:
        """Tabulate each outcome's terms, then the variances and correlations.

        Parameters
        ----------
        level : float, default=0.95
            The level of the intervals.
        variance : {"robust", "naive", "small-sample"}, default="robust"
            As for other models. "robust" is already corrected for leverage here, so
            "small-sample" adds only Student's t.

        Returns
        -------
        pandas.DataFrame
            As for other models, with terms such as ``severity:age``. The ratios of presence and
            severity are odds ratios, given the random effects. After MCMC, ``coef`` and ``se``
            are the posterior mean and standard deviation, the intervals are credible, and there
            are also ``lower``, ``upper``, ``r_hat`` and ``ess``.
        """
        table = super().summary(level, variance=variance)
        return (
            table
            if self._draws is None
            else table.assign(r_hat=self._mixing[0], ess=self._mixing[1])
        )

    def _tabulate(
        self, estimates: Estimates, weights: Array, level: float, variance: str
    ) -> pd.DataFrame:
        if self._draws is None:
            return super()._tabulate(estimates, weights, level, variance)
        table = estimates.summary(level)
        lower, upper = np.where(estimates.dropped, np.nan, credible(self._draws @ weights.T, level))
        is_ratio = table["ratio"].notna()
        with np.errstate(over="ignore"):
            table.loc[is_ratio, ["ratio_lower", "ratio_upper"]] = np.exp([lower, upper]).T[is_ratio]
        return table.assign(lower=lower, upper=upper)

    def association_test(self) -> ChiSquareTest:
        """Test that the three random effects are uncorrelated.

        This is a robust score test at the separate fit, so it is the same under every link and
        after MCMC. A likelihood ratio would not be chi-square under the shared link.

        Returns
        -------
        ChiSquareTest
            On 3 degrees of freedom, or on 1 if an outcome is constant.
        """
        check_is_fitted(self)
        return self._problem.association_test(**self._options)

    def _score_test(self, tested: Array, null: Array) -> ChiSquareTest:
        if self._draws is not None:
            raise ValueError("score_test needs inference='ml'. Use the credible intervals.")
        problem, terms = self._problem, self._estimates.covariates[tested]
        return restricted_score_test(
            lambda start, free: problem.maximise(start, free, **self._options),
            lambda state: problem.clusters.total(state.scores),
            self._value,
            among_kept(terms, self._solved.kept),
            null / self._terms.transform[terms, terms],
        )


def _involving(outcomes: Array) -> Array:
    """Marks the variances and correlations of the marked outcomes."""
    return np.append(outcomes, outcomes[PAIRS[0]] | outcomes[PAIRS[1]])
