"""A schedule that runs several stencil passes over a large grid while each part is still in cache."""

from collections.abc import Iterator

from ..arrays import Shape

_CACHED = 1 << 17  # Pixels whose dozen arrays stay in the last-level cache.


def wavefront(shape: Shape, passes: int) -> Iterator[tuple[int, tuple[int, int]]]:
    """Yield ``(pass, (first row, rows))`` in an order equal in effect to running each pass whole.

    A pass may read what earlier ones wrote up to one layer (a plane; in 2D, a row) away, wrapping
    round. So each pass starts one layer further in than the last, and stays one layer behind it.
    """
    nz, ny, nx = shape
    layers, rows = (nz, ny) if nz > 1 else (ny, 1)
    stride = max(_CACHED // (rows * nx), 1)
    if layers <= 4 * stride:
        yield from ((index, (0, nz * ny)) for index in range(passes))
        return
    for front in range(0, layers + 2 * passes, stride):
        for index in range(passes):
            start, stop = max(front - 2 * index, 0), min(front + stride - 2 * index, layers)
            if start < stop:
                yield index, ((start + index) * rows, (stop - start) * rows)
