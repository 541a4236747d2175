import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.model_selection import (
    KFold,
    cross_val_score,
)

from skrecur import (
    AndersenGillRate,
)
from skrecur.model_selection import SubjectKFold
from tests.helpers import build, trial_frame


def test_subject_folds_keep_subjects_whole():
    X, y = build(trial_frame(), ["age", "dose"])
    folds = list(SubjectKFold(4, shuffle=True, random_state=0).split(X, y))
    assert_array_equal(np.sort(np.concatenate([test for _, test in folds])), np.arange(len(y)))
    for train, test in folds:
        assert not set(y["subject"][train]) & set(y["subject"][test])
    assert np.isfinite(cross_val_score(AndersenGillRate(), X, y, cv=SubjectKFold())).all()
    with pytest.warns(UserWarning, match="skrecur.model_selection.SubjectKFold"):
        cross_val_score(AndersenGillRate(), X, y, cv=KFold(3, shuffle=True, random_state=0))
