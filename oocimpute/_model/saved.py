"""A solution of any kind on disk. A checkpoint and a saved model hold it in the same way."""

from dataclasses import asdict
from typing import Any

import numpy as np

from oocimpute._disk import Draft, Group
from oocimpute._model.kind import Learned, kind_for, kind_named
from oocimpute._solution import Report


def write_solution(draft: Draft, solution: Learned) -> None:
    kind = kind_for(solution)
    kind.write(draft, solution)
    draft.attrs.update(kind.attributes(solution), model_kind=kind.name)
    draft.attrs.update(lam=solution.lam, d=solution.d, report=asdict(solution.report))


class StoredSolution:
    """What the attributes tell of a solution. Its arrays are read by `load`."""

    def __init__(self, group: Group) -> None:
        self.group = group
        with group.parsing():
            self.lam = float(group.attrs["lam"])
            self.d = np.array(group.attrs["d"], np.float64)
            self.report = Report(**group.attrs["report"])
            before_format_3 = "ranking-svd" if group.attrs.get("interest") else "ratings"
            name = str(group.attrs.get("model_kind", before_format_3))
        self.kind = kind_named(name)

    def load(self) -> Any:
        with self.group.parsing():
            return self.kind.read(self.group, self.lam, self.d, self.report)
