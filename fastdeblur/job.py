"""Opens a `Deblurrer` that release 0.1 pickled. Those name this module and its `Job`."""

from dataclasses import replace
from typing import Any, NamedTuple

from . import stages
from .arrays import Shape
from .auto.recipe import Recipe
from .model.findings import Finding
from .model.options import Options


class Job(NamedTuple):
    shape: Shape
    psf: Any
    options: Options
    blurred: None


def migrated(old: Job, recipes: list[Any] | None, warm_start: bool) -> dict[str, Any]:
    """Today's state. Choices that were made stand, so that the stream goes on as it began."""
    job = stages.plan_array(old.shape, old.psf, old.options)
    if recipes is not None:
        whole = [
            replace(channel, psf=channel.used, split=None, recipe=_recipe(recipe))
            for channel, recipe in zip(job.channels, recipes, strict=True)
        ]
        job = job.having(whole)
    return {"job": job, "settled": recipes is not None, "warm_start": warm_start}


def _recipe(old: Any) -> Recipe:
    return Recipe(old.camera, old.weight, old.blend, tuple(Finding("stored", note) for note in old.notes))
