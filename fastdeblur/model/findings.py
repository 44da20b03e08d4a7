"""What a run has to tell its user."""

from typing import NamedTuple


class Finding(NamedTuple):
    """`code` names the cause and never changes. The evidence and the remedy are for people to read."""

    code: str
    evidence: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.evidence}; {self.remedy}" if self.remedy else self.evidence
