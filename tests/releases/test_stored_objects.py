"""What a released version stored opens whole, and gives the numbers that it gave then."""

import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skrecur import events
from tests.helpers import ROOT, assert_same_events
from tests.releases.write_objects import estimators, observe

HERE = Path(__file__).parent
COMMIT = "fc2983c"
STORED = zipfile.Path(HERE / "version_1" / "objects.zip")
EXPECTED = json.loads((STORED / "expected.json").read_text())
STUDIES = sorted({case["study"] for case in EXPECTED.values()})
# The libraries warn of their own objects from older versions, and the small studies of their size.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")


def unpickled(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def assert_same_numbers(model, folder, case):
    found = observe(model, *unpickled(folder, case["study"]))
    for name, numbers in case["numbers"].items():
        assert_allclose(found[name], numbers, rtol=1e-6, atol=1e-9, err_msg=name)


def assert_opens(folder, name, case):
    assert_same_numbers(unpickled(folder, f"fitted/{name}"), folder, case)
    used = joblib.load(io.BytesIO((folder / f"used/{name}.joblib").read_bytes()))
    assert_same_numbers(pickle.loads(pickle.dumps(used)), folder, case)


# scikit-learn does not promise to read its own objects in another version.
OURS = [name for name in EXPECTED if name not in ("pipeline", "search")]


@pytest.mark.parametrize("name", OURS)
def test_a_fitted_estimator_gives_the_same_numbers(name):
    assert_opens(STORED, name, EXPECTED[name])


@pytest.mark.parametrize("state", ["unfitted", "fitted"])
@pytest.mark.parametrize(
    ("name", "today"), [(name, model) for name, _, model in estimators(False) if name in OURS]
)
@pytest.mark.slow
def test_an_estimator_keeps_its_options_and_can_be_fitted_again(name, today, state):
    model, case = unpickled(STORED, f"{state}/{name}"), EXPECTED[name]
    assert repr(model) == repr(clone(model)) == repr(today)
    X, y = unpickled(STORED, case["study"])
    assert_allclose(model.fit(X, y).predict(X), case["numbers"]["predict"], rtol=1e-3)


@pytest.mark.parametrize("study", STUDIES)
def test_event_arrays_and_their_tables(study):
    X, y = unpickled(STORED, study)
    saved = np.load(io.BytesIO((STORED / f"{study}.npy").read_bytes()), allow_pickle=True)
    assert_same_events(saved, y)
    text = (STORED / f"{study}.csv").read_text()
    assert events.to_frame(y, X).to_csv(index=False).split() == text.split()
    table = pd.read_csv(io.StringIO(text), float_precision="round_trip")
    roles = {name: name for name in table.filter(regex="^(subject|terminal|baseline_.*)$")}
    if "severe" in table:
        build, roles = (
            events.from_diary,
            roles | {"day": "stop", "count": "count", "severe": "severe"},
        )
    else:
        build = events.from_panels if "count" in table else events.from_intervals
        roles |= {name: name for name in table.filter(["start", "stop", "count", "event"])}
    assert_same_events(build(table, **roles, covariates=list(X))[1], y)


@pytest.mark.slow
def test_objects_that_the_released_code_writes_with_these_libraries(tmp_path):
    """This takes in pipelines and searches."""
    found = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True)
    if found.returncode:
        pytest.skip("needs the project's git history")
    with tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
        archive.extractall(tmp_path, filter="data")
    command = [sys.executable, HERE / "write_objects.py", "objects.zip", "--without-mcmc"]
    subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}, check=True
    )
    folder = zipfile.Path(tmp_path / "objects.zip")
    assert b"skrecur.models._design" in (folder / "fitted/pipeline.pickle").read_bytes()
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        assert_opens(folder, name, case)
    for name in ("pipeline", "search"):
        refitted = unpickled(folder, f"unfitted/{name}").fit(*unpickled(folder, "bladder"))
        assert_same_numbers(refitted, folder, EXPECTED[name])


def test_what_an_old_fit_did_not_keep_asks_for_a_refit():
    model = unpickled(STORED, "fitted/rate")
    with pytest.raises(NotFittedError, match="earlier release.*Refit"):
        _ = model.n_events_
    assert model.fit(*unpickled(STORED, "bladder")).n_subjects_ == 58


@pytest.mark.parametrize(
    "name", ["rate-strata", "ghosh-lin", "panel", "bridge", "poisson", "crossover"]
)
def test_an_old_fit_takes_the_newer_variance(name):
    old, (X, y) = unpickled(STORED, f"fitted/{name}"), unpickled(STORED, EXPECTED[name]["study"])
    tables = (m.summary(variance="small-sample")["se"] for m in (old, clone(old).fit(X, y)))
    assert_allclose(*tables, rtol=1e-5)
