"""The passes that are trained: their steps and their layers. The weights that are shipped carry a copy."""

from fastdeblur.kernels import candidates
from fastdeblur.kernels.network import ALONG, DOWN, FEATURES, GATHER, POINTWISE, SAME, UP
from fastdeblur.solvers.learned.passes import Layer, Pass, Stride

_ERROR_WIDTH = 16
_ERROR_CHANNELS = 8  # Only the first is used. The kernel computes no fewer.


class _Builder:
    """Adds layers one after another. Each method returns the number of the last layer that it added."""

    def __init__(self, deep: bool) -> None:
        self.layers = [Layer(FEATURES, 1 + (candidates.DEEP if deep else candidates.FLAT), -1)]
        self._deep = deep

    @property
    def last(self) -> int:
        return len(self.layers) - 1

    def add(self, kind: int, channels: int, rectified: bool = False, skip: int = -1, planes: int = 1) -> int:
        self.layers.append(Layer(kind, channels, self.last, rectified, skip, planes if self._deep else 1))
        return self.last

    def convolve(self) -> int:
        """A 3 x 3 convolution and, in a stack, one along z. Each is added to its input."""
        for kind in (SAME, ALONG)[: 1 + self._deep]:
            self.add(kind, self.layers[-1].channels, True, self.last)
        return self.last

    def mix_channels(self) -> int:
        """Two pointwise layers, added to their input."""
        before = self.last
        channels = self.layers[-1].channels
        self.add(POINTWISE, 2 * channels, True)
        return self.add(POINTWISE, channels, False, before)

    def down(self, channels: int, planes: int = 1) -> int:
        self.add(DOWN, channels, True, planes=planes)
        return self.convolve()

    def up(self, skip: int, planes: int = 1) -> int:
        self.add(UP, self.layers[skip].channels, False, skip, planes)
        return self.convolve()

    def finish(self, strides: tuple[Stride, ...], with_errors: bool) -> Pass:
        features = self.last
        choices = self.add(UP, self.layers[0].channels, planes=2)
        if with_errors:
            self.layers.append(Layer(POINTWISE, 2 * _ERROR_WIDTH, features, True))
            self.add(UP, _ERROR_CHANNELS, planes=2)
        return Pass(strides, tuple(self.layers), choices)


def _first_pass(deep: bool, strides: tuple[Stride, ...]) -> Pass:
    """A small U-Net, since its result is only a start."""
    net = _Builder(deep)
    half = net.add(GATHER, 16, planes=2)
    quarter = net.down(24, planes=2)
    net.down(32)
    net.convolve()
    net.up(quarter)
    net.up(half, planes=2)
    return net.finish(strides, with_errors=False)


def _second_pass(deep: bool, strides: tuple[Stride, ...]) -> Pass:
    """In a frame it has a level at a sixteenth of the size, which dim and oversampled frames need."""
    net = _Builder(deep)
    net.add(GATHER, 24 if deep else 16, planes=2)
    half = net.mix_channels() if deep else net.convolve()
    quarter = net.down(32, planes=2)
    eighth = net.down(48)
    if deep:
        net.convolve()
    else:
        net.down(48)
        net.up(eighth)
    net.mix_channels()
    net.up(quarter)
    net.up(half, planes=2)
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
    "flat": (_first_pass(False, _FLAT_FIRST), _second_pass(False, _FLAT_SECOND)),
    "deep": (_first_pass(True, _DEEP_FIRST), _second_pass(True, _DEEP_SECOND)),
}
