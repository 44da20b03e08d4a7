"""Under Wine 8, and only there: ways round two faults that hang Zarr and Dask with no fastdeblur loaded."""

import asyncio
import ctypes
import os
import time

if os.name == "nt" and hasattr(ctypes.CDLL("ntdll"), "wine_get_version"):
    from distributed import metrics

    def ticking(loop, run=asyncio.BaseEventLoop.run_forever):
        """Now and then, Wine loses the byte that wakes a loop."""
        (tick := lambda: loop.call_later(0.1, tick))()
        run(loop)

    def resync(clock):
        """Dask's own waits until the clock stands still, as that of Windows does and Wine's does not."""
        clock.delta = clock.base_timer() - time.perf_counter()

    asyncio.BaseEventLoop.run_forever, metrics._WindowsTime.resync = ticking, resync
