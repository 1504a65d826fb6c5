"""What both networks are built on. ``layers`` lists the weights in the order that the core runs them."""

from itertools import pairwise

from torch import Tensor, nn
from torch.nn.functional import gelu

from lisco_core.training.products import linear

Layer = tuple[Tensor, Tensor | None]  # weight, bias


class Perceptron(nn.Module):
    def __init__(self, inputs: int, width: int, depth: int, outputs: int) -> None:
        super().__init__()
        self.linears = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise([inputs, *[width] * depth, outputs]))

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        parameters = list(self.parameters())
        return list(zip(parameters[::2], parameters[1::2], strict=True))

    def forward(self, x: Tensor) -> Tensor:
        for k, (weight, bias) in enumerate(self.layers()):
            x = linear(gelu(x) if k else x, weight, bias)
        return x
