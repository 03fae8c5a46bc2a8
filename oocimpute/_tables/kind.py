"""The table model as a kind of model, so that a run can keep it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from oocimpute._base.errors import SettingError
from oocimpute._disk import Draft, Group
from oocimpute._model import Kind
from oocimpute._model.metrics import RMSE
from oocimpute._solution import Report
from oocimpute._tables.ensemble import Ensemble, Member
from oocimpute._tables.mixture import Mixture, Recipe
from oocimpute._tables.scales import Fences, Scale


@dataclass(frozen=True)
class TableSolution:
    ensemble: Ensemble
    guesses: np.ndarray  # at the validation cells, as the folds made them
    lam: float  # These two are of the low-rank fit that it was compared with.
    d: np.ndarray
    is_beaten: bool  # by that fit
    report: Report


class Table(Kind[TableSolution]):
    name, solution_type, noun = "table", TableSolution, "a model of a table"
    metric, predicts_values, headline = RMSE, True, ("validation_rmse",)

    @classmethod
    def write(cls, draft: Draft, solution: TableSolution) -> None:
        ensemble = solution.ensemble
        draft.write("guesses", solution.guesses)
        draft.write("fences", np.array(list(vars(ensemble.fences).values())))
        scales = [list(vars(scale).values()) for scale in _scales(ensemble)]
        draft.write("scales", np.concatenate(scales))
        for at, member in enumerate(ensemble.members):
            draft.write(f"members/{at}", member.mixture.parameters())

    @classmethod
    def attributes(cls, solution: TableSolution) -> dict[str, Any]:
        scales = list(map(id, _scales(solution.ensemble)))
        members = [
            {"weight": weight, "scale": scales.index(id(scale)), "recipe": list(mixture.recipe)}
            for weight, scale, mixture in solution.ensemble.members
        ]
        return {"members": members, "is_beaten": solution.is_beaten}

    @classmethod
    def read(cls, group: Group, lam: float, d: np.ndarray, report: Report) -> TableSolution:
        fences, members = Fences(*group.read("fences")), []
        width, fields = len(fences.middles), len(Scale.__dataclass_fields__)
        scales = [Scale(*rows) for rows in group.read("scales").reshape(-1, fields, width)]
        for at, facts in enumerate(group.attrs["members"]):
            mixture = Mixture.restored(Recipe(*facts["recipe"]), width, group.read(f"members/{at}"))
            members.append(Member(facts["weight"], scales[facts["scale"]], mixture))
        guesses, is_beaten = group.read("guesses"), group.attrs["is_beaten"]
        return TableSolution(Ensemble(fences, members), guesses, lam, d, is_beaten, report)

    def tile(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        raise SettingError(
            f"{self.noun} fills a hole from the rest of its row, and knows no row by its id",
            "to finish the table, run the call that began it again",
        )


def _scales(ensemble: Ensemble) -> list[Scale]:
    """Each once: members that share a scale share the work of applying it."""
    return list({id(member.scale): member.scale for member in ensemble.members}.values())
