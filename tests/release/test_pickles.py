"""pickles-1.zip holds an imputer and a model as release 1 pickled them, and is never rewritten."""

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
