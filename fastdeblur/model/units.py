"""Units of length and time, as files and arrays spell them."""


def aliases(values: dict[str, float]) -> dict[str, float]:
    """Spell out a table whose keys each list several names, with bars between them."""
    return {name: float(value) for names, value in values.items() for name in names.split("|")}


MICROMETRES = aliases({"um|\u00b5m|\u03bcm|\\u00b5m|micron|microns|micrometer|micrometre": 1})
MICROMETRES |= aliases(
    {"nm|nanometer|nanometre": 1e-3, "mm|millimeter|millimetre": 1e3, "pm|picometer": 1e-6}
)
MICROMETRES |= aliases({"cm|centimeter|centimetre": 1e4, "dm|decimeter": 1e5, "m|meter|metre": 1e6})
MICROMETRES |= aliases({"\u00e5|\\u00c5|angstrom": 1e-4, "in|inch|inches": 25400})
SECONDS = aliases({"s|sec|secs|second|seconds": 1, "ms|msec|millisecond|milliseconds": 1e-3})
SECONDS |= aliases({"us|\u00b5s|\u03bcs|\\u00b5s|usec|microsecond": 1e-6, "ns|nanosecond": 1e-9})
SECONDS |= aliases({"min|mins|minute|minutes": 60, "h|hr|hrs|hour|hours": 3600, "d|day|days": 86400})
