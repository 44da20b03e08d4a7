"""The folder in which a tiled run keeps its finished tiles, so that a killed run can go on.

OUTPUT.partial/run.json      the settings and the tiling
OUTPUT.partial/store/        a Zarr array that fills up tile by tile
OUTPUT.partial/flaws/        another for the flaws found, if they are to be saved
OUTPUT.partial/errors/       and one for the errors
OUTPUT.partial/haze/NAME/    the haze of one region of one frame, if the PSF is split
OUTPUT.partial/done/N.json   written after tile N is stored
"""

import json
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np

from ..arrays import Json
from ..files import atomic
from ..frames import Outcome
from ..model import Finding, Step
from ..restore.tiles import Tiling
from ..solvers import Haze, Residuals, Run
from ..solvers.check import Fault

_AWAY = "move or delete it"
FORMAT = "fastdeblur-checkpoint"
VERSION = 3


@dataclass(frozen=True)
class Checkpoint:
    """The folder in which a tiled run collects its tiles, and from which it resumes."""

    folder: Path

    @classmethod
    def beside(cls, output: Path) -> "Checkpoint":
        return cls(output.absolute().with_name(output.name + ".partial"))

    @property
    def store(self) -> Path:
        return self.folder / "store"

    @property
    def flaws(self) -> Path:
        return self.folder / "flaws"

    @property
    def errors(self) -> Path:
        return self.folder / "errors"

    def begin(self, identity: Json, tiling: Tiling) -> None:
        (self.folder / "done").mkdir(parents=True)
        run = {"format": FORMAT, "version": VERSION, "identity": identity, "tiling": astuple(tiling)}
        (self.folder / "run.json").write_text(json.dumps(run, indent=1, default=lambda value: value.item()))

    def resume(self, identity: Json) -> Tiling:
        """The tiling that the run began with, if it is the same run."""
        try:
            run = json.loads((self.folder / "run.json").read_text())
            if run["format"] != FORMAT:
                raise ValueError
            version = run["version"]
            begun = run.get("identity", {})
        except (OSError, ValueError, KeyError, TypeError):
            raise ValueError(f"{self.folder} is not a run that this version can resume: {_AWAY}") from None
        if version != VERSION or begun.get("version") != identity["version"]:
            why = f"{self.folder} was begun by another release, whose tiles would not match these"
            raise ValueError(f"{why}: finish it with that release, or {_AWAY}")
        if changed := sorted(k for k in {*identity, *begun} if identity.get(k) != begun.get(k)):
            why = f"{self.folder} holds an unfinished run with other settings ({', '.join(changed)})"
            raise ValueError(f"{why}: repeat its settings to resume it, or delete it to start afresh")
        return Tiling(*map(tuple, run["tiling"]))

    def has_haze(self, name: str) -> bool:
        return (self.folder / "haze" / name).exists()

    def keep_haze(self, name: str, haze: Haze) -> None:
        (self.folder / "haze").mkdir(exist_ok=True)
        with atomic.drafted(self.folder / "haze" / name, overwrite=True) as draft:
            draft.mkdir()
            np.save(draft / "maps.npy", [haze.wings, haze.scene])
            (draft / "place.json").write_text(json.dumps([haze.share, haze.sides, haze.origin]))

    def haze(self, name: str) -> Haze:
        """Open a haze that was stored. Its maps stay on disk until they are cut."""
        folder = self.folder / "haze" / name
        share, sides, origin = json.loads((folder / "place.json").read_text())
        wings, scene = np.load(folder / "maps.npy", mmap_mode="r")
        return Haze(wings, scene, share, tuple(sides), tuple(origin))

    def _marker(self, number: int) -> Path:
        return self.folder / "done" / f"{number}.json"

    def mark(self, number: int, outcome: Outcome) -> None:
        runs = [(run.reason, run.history) for run in outcome.runs]
        entry = vars(outcome) | {"runs": runs, "flaws": None, "error": None}
        with atomic.drafted(self._marker(number), overwrite=True) as draft:
            draft.write_text(json.dumps(entry))

    def outcome(self, number: int) -> Outcome | None:
        """Read the outcome of a tile, or return None if it is still to be done."""
        try:
            entry = json.loads(self._marker(number).read_text())
        except (OSError, ValueError):
            return None
        runs = [Run(reason, tuple(Step(*step) for step in steps)) for reason, steps in entry["runs"]]
        entry["findings"] = tuple(Finding(*finding) for finding in entry["findings"])
        entry["faults"] = tuple(Fault(code, severity, tuple(at)) for code, severity, at in entry["faults"])
        return Outcome(**entry | {"runs": runs, "residuals": Residuals(*entry["residuals"])})
