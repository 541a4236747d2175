import pytest
from numpy.testing import assert_allclose

from skrecur import AndersenGillRate, datasets
from tests.helpers import assert_same_events


@pytest.mark.parametrize(
    ("name", "subjects", "events"),
    [
        ("bladder", 116, 189),
        ("cgd", 128, 76),
        ("rhdnase", 647, 361),
        ("valve_seats", 41, 48),
        ("rats", 48, 210),
        ("epilepsy", 59, 1948),
        ("respiratory", 111, 248),
    ],
)
def test_loaders(name, subjects, events):
    load = getattr(datasets, f"load_{name}")
    bunch, (X, y) = load(), load(return_X_y=True)
    assert (len(X), len(y), y["count"].sum()) == (subjects, subjects, events)
    assert_same_events(bunch.target, y)
    assert set(X) <= set(bunch.frame)
    assert str(subjects) in bunch.DESCR
    assert "GPL" in bunch.DESCR


def test_rhdnase_gives_the_published_fit():
    # Therneau and Grambsch (2000), table 8.13; example(rhDNase) in R.
    model = AndersenGillRate(ties="efron").fit(*datasets.load_rhdnase(return_X_y=True))
    expected = [[-0.295154, 0.131156], [-0.017805, 0.002982]]
    assert_allclose(model.summary()[["coef", "se"]], expected, atol=1e-6)
