"""The wells of a plate by their names, and the layout that OME-Zarr needs for its fields."""

import re
import string
from collections import Counter
from dataclasses import replace

from ..arrays import Json
from ..model.image import Image
from .image import listed_as

WELL = r"r\d+c\d+|[A-Z]{1,2}\d{1,2}(?!\d)"  # As r02c03, B03 or B3.
_ROWS = [
    *string.ascii_uppercase,
    *(f"{a}{b}" for a in string.ascii_uppercase for b in string.ascii_uppercase),
]
_PLATES = ((2, 3), (3, 4), (4, 6), (6, 8), (8, 12), (16, 24), (32, 48))  # Rows and columns of the usual ones.


def row_and_column(well: str) -> tuple[int, ...]:
    """The row and the column of a well, both counted from 0."""
    letters = well.rstrip(string.digits)
    numbers = [int(digits) - 1 for digits in re.findall(r"\d+", well)]
    place = (_ROWS.index(letters), *numbers) if letters.isupper() else tuple(numbers)
    if min(place) < 0 or place[0] >= len(_ROWS):
        raise ValueError(f"{well} is not the name of a well, such as B03 or r02c03")
    return place


def as_fields(images: list[Image], wells: list[tuple[int, ...]]) -> list[Image]:
    """Name each image as a field of its well, such as ``B/3/0``, and give it the groups above it.

    The plate is the smallest of the usual kinds that has all these wells.
    """
    needed = [max(along) + 1 for along in zip(*wells, strict=True)]
    rows, columns = next(
        (sides for sides in _PLATES if sides[0] >= needed[0] and sides[1] >= needed[1]), needed
    )
    counts = Counter(wells)
    paths = {well: f"{_ROWS[well[0]]}/{well[1] + 1}" for well in counts}
    plate: Json = {
        "rows": [{"name": name} for name in _ROWS[:rows]],
        "columns": [{"name": str(column + 1)} for column in range(columns)],
        "wells": [
            {"path": path, "rowIndex": well[0], "columnIndex": well[1]} for well, path in paths.items()
        ],
        "field_count": max(counts.values()),
    }
    listings = {well: [{"path": str(field)} for field in range(count)] for well, count in counts.items()}
    taken: Counter[tuple[int, ...]] = Counter()
    fields = []
    for image, well in zip(images, wells, strict=True):
        groups = {"": {"plate": plate}, paths[well]: {"well": {"images": listings[well]}}}
        name = f"{paths[well]}/{taken[well]}"
        fields.append(listed_as(replace(image, name=name), groups=groups, one_of_many=True))
        taken[well] += 1
    return fields
