"""SOAP (Vyas and others, 2024): Adam, in the eigenvectors of each matrix's gradients."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_FIRST = 0.93  # What a step keeps of the mean of the gradients.
_SECOND = 0.99  # What it keeps of the mean of their squares.
_DECAY = 0.01
_SAMPLE = 4  # Steps between two gradients that count towards the eigenvectors.
_REFRESH = 40  # Steps between two looks at the eigenvectors.
_EARLY = 20  # Up to this step, every gradient counts and the eigenvectors follow at once.
_LONGEST = 500  # A longer side of a matrix keeps its own axes.


class _State:
    """The moments of one parameter's gradient, as a matrix, in the eigenvectors of its rows and columns."""

    def __init__(self, parameter: Tensor) -> None:
        shape = parameter.reshape(len(parameter), -1).shape
        axes = [axis for axis, n in enumerate(shape) if 1 < n <= _LONGEST and shape[1] > 1]
        self.first = torch.zeros(shape)
        self.second = torch.zeros(shape)
        self.products = {axis: torch.zeros(shape[axis], shape[axis]) for axis in axes}
        self.bases: dict[int, Tensor] = {}

    def turned(self, matrix: Tensor, back: bool = False) -> Tensor:
        for axis, basis in self.bases.items():
            basis = basis.T if back else basis
            matrix = matrix @ basis if axis else basis.T @ matrix
        return matrix

    def sample(self, gradient: Tensor) -> None:
        for axis, product in self.products.items():
            rows = gradient.T if axis else gradient
            product.addmm_(rows, rows.T, beta=_SECOND**_SAMPLE)

    def refresh(self) -> None:
        """Take a step of power iteration. Adam's variances follow the order of the eigenvectors."""
        first = self.turned(self.first, back=True)
        for axis, product in self.products.items():
            product = product / (product.trace() + 1e-30) + 1e-8 * torch.eye(len(product))
            if axis not in self.bases:
                self.bases[axis] = torch.linalg.eigh(product)[1].flip(1)
                continue
            moved = product @ self.bases[axis]
            order = (moved * self.bases[axis]).sum(0).argsort(descending=True)
            self.second = self.second.index_select(axis, order)
            self.bases[axis] = torch.linalg.qr(moved[:, order])[0]
        self.first = self.turned(first)
        # A new eigenvector may take over the variance of one that had no gradient. Its step would be huge.
        self.second = self.second.maximum(self.first.square())


class Soap:
    """The optimiser. Its state can be stored in a checkpoint."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._parameters = list(parameters)
        self._states = [_State(parameter) for parameter in self._parameters]
        self._steps = 0

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self._steps, "states": [vars(state) for state in self._states]}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self._steps = stored["steps"]
        for state, values in zip(self._states, stored["states"], strict=True):
            vars(state).update(values)

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Update the parameters from their gradients, and clear those."""
        self._steps += 1
        size = rate * (1 - _SECOND**self._steps) ** 0.5 / (1 - _FIRST**self._steps)
        for parameter, state in zip(self._parameters, self._states, strict=True):
            gradient = parameter.grad.reshape(state.first.shape)
            if self._steps % _SAMPLE == 0 or self._steps < _EARLY:
                state.sample(gradient)
            if self._steps % _REFRESH == 0 or self._steps < _EARLY:
                state.refresh()
            gradient = state.turned(gradient)
            state.first.lerp_(gradient, 1 - _FIRST)
            state.second.lerp_(gradient.square(), 1 - _SECOND)
            change = state.turned(state.first / (state.second.sqrt() + 1e-10), back=True)
            parameter.mul_(1 - rate * _DECAY).sub_(change.reshape(parameter.shape), alpha=size)
            parameter.grad = None
