"""The hook by which PyInstaller finds all that a frozen program needs of this package. Private."""

from pathlib import Path


def hook_folders() -> list[str]:
    return [str(Path(__file__).parent)]
