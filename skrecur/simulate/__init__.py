"""Simulated trials, and studies of how analyses behave on them."""

from skrecur.simulate._biomarkers import make_biomarker_trial
from skrecur.simulate._cohorts import make_infant_cohort, make_visit_trial
from skrecur.simulate._deaths import DeathTrial
from skrecur.simulate._diaries import make_diary
from skrecur.simulate._panel_trials import make_panel_trial
from skrecur.simulate._score_tests import compare_score_tests
from skrecur.simulate._study import Study, run_study
from skrecur.simulate._trials import make_crossover, make_trial

__all__ = [
    "DeathTrial",
    "Study",
    "compare_score_tests",
    "make_biomarker_trial",
    "make_crossover",
    "make_diary",
    "make_infant_cohort",
    "make_panel_trial",
    "make_trial",
    "make_visit_trial",
    "run_study",
]
