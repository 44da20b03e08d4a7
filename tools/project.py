"""Runs the project's everyday jobs, after setting up a virtual environment for them.

    python tools/project.py demo [ARGUMENTS]     deblur a picture
    python tools/project.py test [ARGUMENTS]     pytest
    python tools/project.py lowest [ARGUMENTS]   a short pytest on the lowest versions that are allowed
    python tools/project.py bench [ARGUMENTS]    asv run on this checkout, then asv publish
    python tools/project.py train FOLDER [NAME]  make the default's weights again, with checkpoints in FOLDER
    python tools/project.py train_noise FOLDER   the same for the network that reads an image's noise
    python tools/project.py site [ARGUMENTS]     build the manual into site/, strictly
    python tools/project.py reference            write docs/api.md from the docstrings
    python tools/project.py paper | quality | unseen | wide | published | series | gallery | peers | widefield

The environment is .venv, or the folder that FASTDEBLUR_VENV names.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXTRAS = {
    "demo": "",
    "test": "[test]",
    "lowest": "[all]",
    "bench": "[bench]",
    "paper": "",
    "quality": "",
    "unseen": "",
    "wide": "",
    "published": "",
    "series": "",
    "gallery": "",
    "reference": "",
    "site": "[docs]",
    "train": "[train]",
    "train_noise": "[train]",
    "widefield": "",
    "peers": "[peers]",
}
OF_USERS = ("scale", "instruments", "video", "raw", "nifti", "mrc")
SHORT = ("project/test_promises.py", "default/test_sources.py", "files", "restore")


def floors() -> list[str]:
    """Each library that users get, pinned to the lowest version that pyproject.toml allows."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    lines = project["dependencies"] + [line for name in OF_USERS for line in extras[name]]
    return [line.replace(">=", "==", 1) for line in lines]


def environment(extra: str, pins: list[str]) -> Path:
    """The Python of an environment that has the project, this extra and these packages installed."""
    home = Path(os.environ.get("FASTDEBLUR_VENV", ROOT / ".venv")).absolute() / ("lowest" if pins else "")
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp = home / f"installed{extra}"
    wanted = str(ROOT) + (ROOT / "pyproject.toml").read_text()
    if not python.exists():
        venv.create(home, with_pip=True, symlinks=os.name != "nt")  # Some Pythons on macOS cannot be copied.
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"installing into {home}", file=sys.stderr)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-e", f"{ROOT}{extra}", *pins], check=True)
        stamp.write_text(wanted)
    return python


def main(job: str = "", *arguments: str) -> int:
    if job not in EXTRAS:
        sys.exit(__doc__)
    if tuple(sys.version_info) < (3, 11):
        sys.exit("fastdeblur needs Python 3.11 or later")
    python = environment(
        EXTRAS[job],
        [*floors(), "pytest", "pytest-xdist", "ome-types"] if job == "lowest" else [],
    )
    if job == "demo":
        return subprocess.call([python, "-m", "fastdeblur", "demo", *arguments])
    if job == "site":
        return subprocess.call([python, "-m", "mkdocs", "build", "--strict", *arguments], cwd=ROOT)
    if job == "lowest":
        job = "test"
        arguments = (*(f"tests/{name}" for name in SHORT), *arguments)
    if job == "test":
        command = [python, "-m", "pytest", "-n", "2", "--dist", "loadfile", *arguments]
        return subprocess.call(command, cwd=ROOT, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    if job != "bench":
        return subprocess.call([python, ROOT / "tools" / f"{job}.py", *arguments])
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
    run = ["run", "--python=same", "--set-commit-hash", commit, "--show-stderr", *arguments]
    for step in (["machine", "--yes"], run, ["publish"]):
        if status := subprocess.call([python, "-m", "asv", *step], cwd=ROOT / "benchmarks"):
            return status
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
