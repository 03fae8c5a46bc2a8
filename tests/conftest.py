import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Test processes run side by side, and BLAS threads that wait by spinning starve each other."""
    with threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture(scope="session")
def data_dir():
    if "OOCIMPUTE_DATA" not in os.environ:
        pytest.skip("set OOCIMPUTE_DATA to the folder of public rating files")
    return Path(os.environ["OOCIMPUTE_DATA"]).resolve()
