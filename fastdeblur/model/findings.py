"""What a run has to tell its user."""

from typing import NamedTuple


class Finding(NamedTuple):
    """`code` names the cause and never changes. The evidence and the remedy are for people to read.

    A `routine` finding tells of what the user asked for, so it is logged and not raised as a warning.
    """

    code: str
    evidence: str
    remedy: str = ""
    routine: bool = False

    def __str__(self) -> str:
        return f"{self.evidence}; {self.remedy}" if self.remedy else self.evidence


class DeblurWarning(UserWarning):
    """The run went on, but its input or its outcome needs a look."""
