"""What a channel's name says of it."""

import re

_PLAIN = r"bright.?field|transmi(tted|ssion)|phase.?contrast|\b(DIC|T.?PMT)\b"
# These also occur in the names of stains, as in trans-Golgi, S-phase, PH-Akt and Td Tomato.
_SHORT = {"bf", "tl", "td", "chd", "mono", "phase", "ph", "phc", "trans"}
_NEUTRAL = {"t", "ch", "channel", "x", "w", "light", "lamp", "led", "camera", "cam"}


def names_transmitted_light(name: str) -> bool:
    """A word that could belong to a stain's name counts only if the name says nothing else."""
    words = set(re.findall(r"[^\W\d_]+", name.lower())) - _NEUTRAL
    return bool(re.search(_PLAIN, name, re.IGNORECASE)) or (bool(words) and words <= _SHORT)
