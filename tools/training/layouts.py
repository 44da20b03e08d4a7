"""The passes that are trained: their steps and their layers. The weights that are shipped carry a copy."""

from fastdeblur.kernels import candidates
from fastdeblur.kernels.network import DOWN, FEATURES, GATHER, POINTWISE, SAME, UP
from fastdeblur.solvers.passes import Layer, Pass, Stride

_ERROR_WIDTH = 16
_ERROR_CHANNELS = 8  # Only the first is used. The kernel computes no fewer.


class _Builder:
    """Adds layers one after another. Each method returns the number of the last layer that it added."""

    def __init__(self, features: int) -> None:
        self.layers = [Layer(FEATURES, features, -1)]

    @property
    def last(self) -> int:
        return len(self.layers) - 1

    def add(self, kind: int, channels: int, rectified: bool = False, skip: int = -1) -> int:
        self.layers.append(Layer(kind, channels, self.last, rectified, skip))
        return self.last

    def convolve(self) -> int:
        """A 3 x 3 convolution, added to its input."""
        return self.add(SAME, self.layers[-1].channels, True, self.last)

    def mix_channels(self) -> int:
        """Two pointwise layers, added to their input."""
        before = self.last
        channels = self.layers[-1].channels
        self.add(POINTWISE, 2 * channels, True)
        return self.add(POINTWISE, channels, False, before)

    def down(self, channels: int) -> int:
        self.add(DOWN, channels, True)
        return self.convolve()

    def up(self, skip: int) -> int:
        self.add(UP, self.layers[skip].channels, False, skip)
        return self.convolve()

    def finish(self, strides: tuple[Stride, ...], with_errors: bool) -> Pass:
        features = self.last
        choices = self.add(UP, self.layers[0].channels)
        if with_errors:
            self.layers.append(Layer(POINTWISE, 2 * _ERROR_WIDTH, features, True))
            self.add(UP, _ERROR_CHANNELS)
        return Pass(strides, tuple(self.layers), choices)


def _first_pass(features: int, strides: tuple[Stride, ...]) -> Pass:
    """A small U-Net, since its result is only a start."""
    net = _Builder(features)
    half = net.add(GATHER, 16)
    quarter = net.down(24)
    net.down(32)
    net.convolve()
    net.up(quarter)
    net.up(half)
    return net.finish(strides, with_errors=False)


def _second_pass(features: int, strides: tuple[Stride, ...], far_reaching: bool) -> Pass:
    """A `far_reaching` one has a level at a sixteenth of the size, which dim and oversampled frames need."""
    net = _Builder(features)
    net.add(GATHER, 16)
    half = net.convolve()
    quarter = net.down(32)
    eighth = net.down(48)
    if far_reaching:
        net.down(48)
        net.up(eighth)
    else:
        net.convolve()
    net.mix_channels()
    net.up(quarter)
    net.up(half)
    net.mix_channels()
    return net.finish(strides, with_errors=True)


# These were fitted by gradient descent on the simulator, rounded, and compared by short runs of training.
# A Wiener filter rings round a bright point and overrates its light. So each pass keeps a result from before
# it is sharpened much, which is the one that the network takes there.
_FLAT_FIRST = (
    Stride(sharpening=0, length=1.5, momentum=0.6),
    Stride(sharpening=0, length=1.0, momentum=0.8, kept=True),
    Stride(sharpening=0, length=1.2, momentum=1.5),
    Stride(sharpening=0.5, length=1.2, momentum=1.5, kept=True),
    Stride(sharpening=0.67, length=1.5, momentum=1.5),
    Stride(sharpening=0.67, length=1.2, momentum=0, kept=True),
)
_FLAT_SECOND = (
    Stride(sharpening=0, length=1.1, momentum=0.8),
    Stride(sharpening=0, length=1.2, momentum=1.0, kept=True),
    Stride(sharpening=0.94, length=1.3, momentum=1.1),
    Stride(sharpening=0.97, length=1.1, momentum=1.1, kept=True),
    Stride(sharpening=0.97, length=1.0, momentum=0, kept=True),
)
_DEEP_FIRST = (
    Stride(sharpening=0.23, length=1.7, momentum=1.0, kept=True),
    Stride(sharpening=0.23, length=1.3, momentum=1.6, kept=True),
    Stride(sharpening=0.4, length=1.3, momentum=1.7),
    Stride(sharpening=0.4, length=1.5, momentum=0, kept=True),
)
_DEEP_SECOND = (
    Stride(sharpening=0, length=1.1, momentum=0.9, kept=True),
    Stride(sharpening=0.6, length=1.4, momentum=1.2),
    Stride(sharpening=0.85, length=1.1, momentum=1.1, kept=True),
    Stride(sharpening=0.94, length=0.9, momentum=0, kept=True),
)

LAYOUTS = {
    "flat": (
        _first_pass(candidates.FLAT + 1, _FLAT_FIRST),
        _second_pass(candidates.FLAT + 1, _FLAT_SECOND, far_reaching=True),
    ),
    "deep": (
        _first_pass(candidates.DEEP + 1, _DEEP_FIRST),
        _second_pass(candidates.DEEP + 1, _DEEP_SECOND, far_reaching=False),
    ),
}
