import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, cross_val_score

from skrecur import AndersenGillRate, PanelQuasiLikelihood, datasets
from skrecur.events import from_times, stack_types
from skrecur.model_selection import SubjectKFold


def test_types_with_separate_effects_are_separate_fits_with_a_joint_covariance():
    X, y = datasets.load_bladder(return_X_y=True)
    early = from_times([[t for t in times if t % 2] for times in y["times"]], y["stop"])
    late = from_times([[t for t in times if not t % 2] for times in y["times"]], y["stop"])
    X_both, both = stack_types(
        X[["treatment", "number"]], {"odd": early, "even": late}, separate=["treatment", "number"]
    )
    model = AndersenGillRate(strata="type").fit(X_both, both)
    alone = AndersenGillRate().fit(X[["treatment", "number"]], early).summary()
    assert_allclose(model.summary().loc[[f"{term}:odd" for term in alone.index]], alone, rtol=1e-6)
    assert model.covariance_[2, 3] > 0
    X_both, both = stack_types(X[["number"]], {"odd": early, "even": late})
    assert_allclose(
        model.fit(X_both, both).covariance_, AndersenGillRate().fit(X[["number"]], y).covariance_
    )
    cross_val_score(model, X_both, both, cv=SubjectKFold())
    with pytest.warns(UserWarning, match="SubjectKFold"):
        cross_val_score(model, X_both, both, cv=KFold(2, shuffle=True, random_state=0))
    with pytest.warns(UserWarning, match="share one baseline"):
        AndersenGillRate().fit(X_both[["number"]], both)
    with pytest.raises(ValueError, match="several types"):
        PanelQuasiLikelihood().fit(X_both, both)
