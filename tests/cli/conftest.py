import pytest
from click.testing import CliRunner

from oocimpute._cli import main

RATINGS = """user,item,rating
ann,007,5
ann,b,3
bob,007,4
bob,c,1
=eve,b,2
=eve,c,1
zoë,007,1
zoë,b,1
zoë,c,5
"""


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in a folder that holds ratings.csv, and check its exit status."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ratings.csv").write_text(RATINGS, "utf-8")

    def run(line, status=0):
        result = CliRunner().invoke(main, line, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
