"""What the numbers in the names of a set of files stand for."""

import re

from .plates import WELL

# MetaXpress puts one of these straight after the channel's number, and it may itself begin with a digit.
GUID = r"[0-9A-Fa-f]{8}(?:-[0-9A-Fa-f]{4}){3}-[0-9A-Fa-f]{12}"
STAMP = r"(?:\d+y\d+m)?\d+d_?\d+h\d+m"  # A date or an elapsed time, as Incucyte writes them.
_WORDS = {
    "z": "z|zs|plane|slice|sl",
    "c": "c|ch|chan|channel|w",
    "t": "t|tp|time|frame|sk|stack|cycle",
    "p": "p|s|xy|x|y|pos|position|f|fld|field|site|tile|r|row|col|m|well",
}


def guessed_pattern(names: list[str]) -> str | None:
    """Guess the pattern of a set of names.

    Returns None unless they differ only in numbers whose meanings can be told.

    One number that no word explains is taken as time.
    """
    names = [re.sub(GUID, "*", name) for name in names]
    if len({match for name in names for match in re.findall(STAMP, name)}) > 1:
        names = [re.sub(STAMP, "{t}", name) for name in names]
    names = _with_wells(names)
    texts = re.split(r"\d+", names[0])
    if any(re.split(r"\d+", name) != texts for name in names):
        return None
    words = [re.split("[^a-z]", text.lower())[-1] for text in texts]
    numbers = zip(*(re.findall(r"\d+", name) for name in names), strict=True)
    pattern = texts[0]
    for word, digits, text in zip(words[:-1], numbers, texts[1:], strict=True):
        if len(set(digits)) == 1:
            pattern += digits[0] + text
            continue
        field = _meaning(word, words, after_well=pattern.rstrip("_-").endswith("{well}"))
        if field != "p" and f"{{{field}}}" in pattern:
            return None
        pattern += f"{{{field}}}{text}"
    return pattern if re.search(r"\{([tzc]|well)\}", pattern) else None


def _meaning(word: str, words: list[str], after_well: bool) -> str:
    """The field for a number that follows this `word`, in a name that has all those `words`."""
    if word in ("c", "p") and "ch" in words:  # As PerkinElmer's: a well's column, and a plane.
        return "z" if word == "p" else "p"
    unexplained = "p" if after_well else "t"
    return next((field for field, known in _WORDS.items() if re.fullmatch(known, word)), unexplained)


def _with_wells(names: list[str]) -> list[str]:
    """Put ``{well}`` in place of the first part of the names that tells several wells apart."""
    found = [list(re.finditer(rf"(?<![A-Za-z])(?:{WELL})", name)) for name in names]
    for matches in zip(*found, strict=False):
        rows = {re.sub(r"\d", "", match[0]).lower() for match in matches}
        is_a_word = len(rows) == 1 and any(re.fullmatch(known, min(rows)) for known in _WORDS.values())
        if len({match[0] for match in matches}) > 1 and not is_a_word:
            return [
                f"{match.string[: match.start()]}{{well}}{match.string[match.end() :]}" for match in matches
            ]
    return names
