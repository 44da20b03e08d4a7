"""The command as a process of its own, which may set what a library must leave alone."""

import gc
import os

_YOUNG = 100_000  # Objects between collections. The imports make that many, and hardly any are garbage.


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads take time to start, and are never used.
    gc.set_threshold(_YOUNG)
    from . import cli

    try:
        cli.main()
    finally:
        gc.freeze()  # Otherwise Python searches all of Numba for garbage as it exits.


if __name__ == "__main__":
    main()
