"""SOAP (Vyas and others, 2024): Adam, in the eigenvectors of each matrix's gradients."""

from collections.abc import Iterable

import torch
from torch import Tensor

_FIRST, _SECOND, _DECAY = 0.93, 0.99, 0.01
_REFRESH = 40  # Steps between two looks at the eigenvectors.
_LONGEST = 500  # A longer side of a matrix keeps its own axes.


class _State:
    def __init__(self, parameter: Tensor) -> None:
        self.parameter, shape = parameter, parameter.reshape(len(parameter), -1).shape
        self.first, self.second = torch.zeros(shape), torch.zeros(shape)
        self.products = {
            axis: torch.zeros(n, n) for axis, n in enumerate(shape) if 1 < n <= _LONGEST and shape[1] > 1
        }
        self.bases: dict[int, Tensor] = {}

    def turned(self, matrix: Tensor, back: bool = False) -> Tensor:
        for axis, basis in self.bases.items():
            basis = basis.T if back else basis
            matrix = matrix @ basis if axis else basis.T @ matrix
        return matrix

    def refresh(self) -> None:
        """A step of power iteration. Adam's variances follow the order of the eigenvectors."""
        for axis, product in self.products.items():
            product = product / (product.trace() + 1e-30) + 1e-8 * torch.eye(len(product))
            if axis not in self.bases:
                self.bases[axis] = torch.linalg.eigh(product)[1].flip(1)
                continue
            moved = product @ self.bases[axis]
            order = (moved * self.bases[axis]).sum(0).argsort(descending=True)
            self.second, self.bases[axis] = (
                self.second.index_select(axis, order),
                torch.linalg.qr(moved[:, order])[0],
            )


class Soap:
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._states, self._steps = [_State(parameter) for parameter in parameters], 0

    @torch.no_grad()
    def step(self, rate: float) -> None:
        self._steps += 1
        size = rate * (1 - _SECOND**self._steps) ** 0.5 / (1 - _FIRST**self._steps)
        for state in self._states:
            parameter = state.parameter
            gradient = parameter.grad.reshape(state.first.shape)
            for axis, product in state.products.items():
                product.addmm_(*((gradient.T, gradient) if axis else (gradient, gradient.T)), beta=_SECOND)
            if self._steps % _REFRESH == 1 or self._steps < 20:
                state.refresh()
            state.first.lerp_(gradient, 1 - _FIRST)
            state.second.lerp_(state.turned(gradient).square_(), 1 - _SECOND)
            change = state.turned(state.turned(state.first) / (state.second.sqrt() + 1e-10), back=True)
            parameter.mul_(1 - rate * _DECAY).sub_(change.view(parameter.shape), alpha=size)
            parameter.grad = None
