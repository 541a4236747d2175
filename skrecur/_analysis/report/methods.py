"""The methods paragraph of a report."""

import platform
from functools import cache
from importlib import metadata

from skrecur import __version__
from skrecur._analysis.report import withdrawal_section
from skrecur._analysis.report.plan import ratio_is_coefficient
from skrecur._analysis.report.results import Results
from skrecur._analysis.report.words import capitalised, singular
from skrecur._utils import formatting
from skrecur.models._base.deaths import counts_deaths

_LIBRARIES = ["numpy", "scipy", "pandas", "scikit-learn", "formulaic"]
_SOURCES = {
    "Andersen–Gill": "which leaves the rate free to change with time (Andersen and Gill 1982; "
    "Lawless and Nadeau 1995)",
    "negative binomial": "which takes the rate to be constant in time (Cook, Wei and Yi 2005)",
    "conditional mixed Poisson": "which compares each subject with itself (Cook, Wei and Yi 2005)",
    "conditional likelihood": "which compares each subject with itself (Cook, Wei and Yi 2005)",
    "panel quasi-likelihood": "which has a parametric baseline rate (Juarez-Colunga 2011)",
    "error-corrected rate": "which allows for measurement error (Jiang, Turnbull and Clark 1997)",
    "Ghosh–Lin": "which compares the events that subjects have before death (Ghosh and Lin 2002)",
    "joint frailty": "which links events and death (Liu, Wolfe and Huang 2004)",
    "shared frailty": "which gives each subject a gamma frailty",
    "hurdle": "which models each day of a diary (Juarez-Colunga 2011)",
}
_FURTHER = {
    "Cox": "Cox models",
    "Ghosh–Lin": "the regression of Ghosh and Lin (2002)",
    "joint frailty": "the joint frailty model of Liu, Wolfe and Huang (2004)",
    "PWP": "the models of Prentice, Williams and Peterson (1981)",
    "WLW": "that of Wei, Lin and Weissfeld (1989)",
}
_VARIANCES = {
    "robust": "use the robust (sandwich) variance",
    "naive": "use the variance that the model implies",
    "small-sample": "use the leave-one-out variance with Student's t",
}


def methods(results: Results) -> str:
    """A paragraph for a paper, on the parts that were computed."""
    study, plan, words = results.study, results.plan, results.words
    model = f"the {plan.main} model" + f", {_SOURCES.get(plan.main)}" * (plan.main in _SOURCES)
    sentences = []
    if plan.treatment is not None:
        sentences.append(
            f"The groups of {plan.treatment} were compared with {words.group(plan.arms[0])} by "
            f"{model}, {words.adjustment}."
        )
    elif plan.adjusted_for:
        sentences.append(f"The effects of the covariates were estimated by {model}.")
    unit = "cluster" if "cluster" in study.fitting else singular(words.subjects)
    variance = f"{_VARIANCES[plan.variance]}, with the {unit} as the independent unit"
    if plan.variance == "naive":
        variance = f"{_VARIANCES['naive']}; those of crude rates and unadjusted means are robust"
    variance = "use the variance of a Poisson process" if study.is_alone else variance
    fitted_means = results.mean_functions
    dies = fitted_means is not None and fitted_means.terminal == "ghosh-lin"
    method = "Ghosh and Lin (2000), which allows for death" if dies else "Nelson and Aalen"
    others, strata = list(results.by_model)[1:], formatting.joined(plan.categories)
    fitted = {found.model.split(",")[0] for found in results.with_deaths + results.by_order}
    further = [text for name, text in _FURTHER.items() if name in fitted]
    real_means = ["the mean functions"] * (fitted_means is not None)
    real_means += [f"the {words.events} per time alive"] * ("unadjusted" in fitted)
    real_means += ["the Ghosh–Lin ratio"] * ("Ghosh–Lin" in fitted - {plan.main})
    real_means += ["the forecasts"] * (results.forecasts is not None)
    sentences += [
        "The ratio is the model's coefficient, which need not equal a ratio of means."
        * (ratio_is_coefficient(plan.models[plan.main]) and plan.treatment is not None),
        f"Crude rates are {words.events} over time at risk.",
        f"Mean functions were estimated by the method of {method}."
        * (results.mean_functions is not None),
        f"Time within episodes counts as time without {words.events} in "
        f"{formatting.joined(real_means)}, and is otherwise not at risk."
        if real_means and study.share_in_episodes
        else "",
        f"Two-sided {formatting.percent(plan.level)} confidence intervals and Wald tests "
        f"{variance}.",
        "Estimates use the sampling weights, and counts do not."
        * ("sample_weight" in study.fitting),
        "The dispersion is the variance of a gamma frailty." * (results.dispersion is not None),
        f"{capitalised(words.dying)} ended the time at risk"
        f"{f', and counted as one of the {words.events}' * counts_deaths(study.flat)}."
        * plan.deaths,
        *_fleet(results),
        f"The {formatting.joined(others)} model{'s' * (len(others) > 1)} served as a sensitivity "
        "analysis." * bool(others),
        f"Models without strata were adjusted for the levels of {strata} instead."
        * bool(plan.categories and others),
        f"Further ratios came from {formatting.joined(further)}." * bool(further),
        f"Subgroups of {formatting.joined(plan.subgroups)} were examined by adding an interaction "
        "with the groups." * bool(plan.subgroups),
        withdrawal_section.method(results),
        f"The analysis used skrecur {__version__}.",
    ]
    return " ".join(filter(None, sentences))


def _fleet(results: Results) -> list[str]:
    if (fleet := results.fleet) is None or fleet.trend is None:
        return []
    tests = {"robust": "the robust test of Lawless and Nadeau (1995)", "laplace": "Laplace's test"}
    frailty = " with a gamma frailty" * (not results.study.is_alone)
    small = "; its shape and mean time between events have small-sample limits" * (
        fleet.options != results.study.options
    )
    return [
        f"Trend was tested by {tests[fleet.trend.method]}.",
        f"The power law (Crow 1974) was fitted{frailty}, without covariates{small}."
        * (fleet.power_law is not None),
        "The forecasts use the variance that the model implies."
        * (fleet.has_poisson_forecast and results.forecasts is not None),
    ]


@cache
def versions() -> str:
    """The versions of the software that the numbers depend on."""
    found = [f"skrecur {__version__}", f"Python {platform.python_version()}"]
    return ", ".join(found + [f"{name} {metadata.version(name)}" for name in _LIBRARIES]) + "."
