"""The folder in which a tiled run keeps its finished tiles, so that a killed run can go on.

OUTPUT.partial/run.json      the settings, the tiling and the automatic choices
OUTPUT.partial/store/        a Zarr array that fills up tile by tile
OUTPUT.partial/done/N.json   written after tile N is stored
"""

import json
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..auto.recipe import Recipe
from ..files import atomic
from ..model.frame import Camera
from ..model.priors import blend_name, parse_blend
from ..model.result import Step
from ..restore import Outcome
from ..solvers.loop import Run
from .plan import Tiling

FORMAT, VERSION = "fastdeblur-checkpoint", 1


@dataclass(frozen=True)
class Checkpoint:
    folder: Path

    @classmethod
    def beside(cls, output: Path) -> "Checkpoint":
        return cls(output.absolute().with_name(output.name + ".partial"))

    @property
    def store(self) -> Path:
        return self.folder / "store"

    def begin(self, identity: dict[str, Any], tiling: Tiling, recipes: list[Recipe]) -> None:
        (self.folder / "done").mkdir(parents=True)
        choices = [
            {"camera": asdict(r.camera), "weight": r.weight, "prior": blend_name(r.blend), "notes": r.notes}
            for r in recipes
        ]
        run = {
            "format": FORMAT,
            "version": VERSION,
            "identity": identity,
            "tiling": astuple(tiling),
            "choices": choices,
        }
        (self.folder / "run.json").write_text(json.dumps(run, indent=1, default=lambda value: value.item()))

    def resume(self, identity: dict[str, Any]) -> tuple[Tiling, list[Recipe]]:
        """What was decided when the run began, if it is the same run."""
        try:
            run = json.loads((self.folder / "run.json").read_text())
            if (run["format"], run["version"]) != (FORMAT, VERSION):
                raise ValueError
        except (OSError, ValueError, KeyError, TypeError):
            raise ValueError(
                f"{self.folder} is not a run that this version can resume: move or delete it"
            ) from None
        if changed := sorted(
            key for key in {*identity, *run["identity"]} if identity.get(key) != run["identity"].get(key)
        ):
            raise ValueError(
                f"{self.folder} holds an unfinished run with other settings ({', '.join(changed)}): "
                "repeat its settings to resume it, or delete it to start afresh"
            )
        recipes = [
            Recipe(Camera(**c["camera"]), c["weight"], parse_blend(c["prior"]), tuple(c["notes"]))
            for c in run["choices"]
        ]
        return Tiling(*map(tuple, run["tiling"])), recipes

    def _marker(self, number: int) -> Path:
        return self.folder / "done" / f"{number}.json"

    def mark(self, number: int, outcome: Outcome) -> None:
        runs = [(run.reason, run.history) for run in outcome.runs]
        with atomic.drafted(self._marker(number), overwrite=True) as draft:
            draft.write_text(json.dumps([runs, outcome.sums.tolist(), outcome.clipped, outcome.seen]))

    def outcome(self, number: int) -> Outcome | None:
        """None if the tile is still to do."""
        try:
            runs, sums, clipped, seen = json.loads(self._marker(number).read_text())
        except (OSError, ValueError):
            return None
        return Outcome(
            [Run(reason, tuple(Step(*s) for s in steps)) for reason, steps in runs],
            np.array(sums),
            clipped,
            seen,
        )
