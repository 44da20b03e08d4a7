"""What a file of weights says of how it was made."""

import subprocess
from pathlib import Path


def origin(seed: int) -> dict[str, int | str]:
    """The seed and the commit. A checkout with changes of its own is marked as dirty."""
    command = ["git", "describe", "--always", "--dirty", "--exclude=*"]
    commit = subprocess.check_output(command, cwd=Path(__file__).parent, text=True).strip()
    return {"seed": seed, "commit": commit}
