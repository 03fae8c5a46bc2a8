import pytest

from oocimpute._solve import certificate


@pytest.fixture(params=["spare rounds", "as if large"])
def slack(request, monkeypatch):
    """Run a tiny problem by both routes. Gives the error to allow in a cell or a singular value.

    A large problem stops as soon as its gap is closed, and `tol` promises only the objective.
    """
    if request.param == "spare rounds":
        return 2e-5
    monkeypatch.setattr(certificate, "FEW_ENTRIES", 0)
    return 1e-3
