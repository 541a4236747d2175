import pandas as pd
import pytest

from skrecur import datasets
from skrecur._analysis.roles import guess
from skrecur.events import to_frame


@pytest.mark.parametrize(
    ("frame", "layout"),
    [
        (datasets.load_cgd().frame, "intervals"),
        (datasets.load_rats().frame, "intervals"),
        (datasets.load_valve_seats().frame, "log"),
        (datasets.load_epilepsy().frame, "panels"),
        (to_frame(datasets.load_respiratory().target), "panels"),
        (pd.DataFrame({"ID": [1, 2], "futime": 9, "r1": [1, 2], "r2": [3, None]}), "wide"),
    ],
)
def test_guessed_roles_can_be_built(frame, layout):
    recipe = guess(frame)
    assert recipe.layout == layout
    assert recipe.build(frame)[1]["count"].sum() > 0
