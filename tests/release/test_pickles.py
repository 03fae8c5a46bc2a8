"""The archives hold imputers and models as each release pickled them, and are never rewritten."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

ARCHIVE = zipfile.Path(Path(__file__).with_name("pickles-1.zip"))
EXPECTED = {
    name: np.array(cells, float)
    for name, cells in json.loads((ARCHIVE / "expected.json").read_text()).items()
}


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_an_imputer_of_release_1_transforms():
    imputer = pickle.loads((ARCHIVE / "imputer.pickle").read_bytes())
    assert imputer.transform(EXPECTED["table"]) == pytest.approx(EXPECTED["imputer"], abs=1e-5)


def test_a_model_of_release_1_predicts_and_folds_in():
    model = pickle.loads((ARCHIVE / "model.pickle").read_bytes())
    assert model.to_dask().compute() == pytest.approx(EXPECTED["model"], abs=1e-5)
    assert model.fold_in([0, 2], [4, 1]) == pytest.approx(EXPECTED["folded"], abs=1e-5)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_the_pickles_of_release_2_give_their_answers():
    archive = zipfile.Path(Path(__file__).with_name("pickles-2.zip"))
    answers = json.loads((archive / "expected.json").read_text())
    expected = {name: np.array(cells, float) for name, cells in answers.items()}
    for name in "ranking", "ratings":
        model = pickle.loads((archive / f"{name}.pickle").read_bytes())
        assert model.to_dask().compute() == pytest.approx(expected[name], abs=1e-5)
        assert model.fold_in([0, 2], [4, 1]) == pytest.approx(expected[f"{name}, folded"], abs=1e-5)
    imputer = pickle.loads((archive / "imputer.pickle").read_bytes())
    assert imputer.transform(expected["table"]) == pytest.approx(expected["imputer"], abs=1e-5)
