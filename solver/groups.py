"""Equipment that several cells share, and that draws power while any of them is on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from solver.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class PowerGroups:
    """Nested groups of cells. The power model, the search, sMM, the MIP and the bounds read this.

    Groups are numbered through all levels, the smallest level first.

    Attributes:
        member: Shape (levels, cells): each cell's group on each level.
        awake_w: What each group adds while any of its cells is on.
    """

    member: Ints
    awake_w: Floats

    @classmethod
    def nested(cls, levels: Sequence[tuple[Ints, Floats]]) -> Self:
        """From each level's group of each cell, numbered from 0, and its groups' `awake_w`."""
        offsets = np.cumsum([0, *(len(watts) for _, watts in levels)])
        member = [index + offset for (index, _), offset in zip(levels, offsets, strict=False)]
        return cls(np.array(member), np.concatenate([watts for _, watts in levels]))

    def __len__(self) -> int:
        return len(self.awake_w)

    @property
    def of_cell(self) -> Ints:
        """Each cell's smallest group."""
        smallest: Ints = self.member[0]
        return smallest

    @property
    def parent(self) -> Ints:
        """Each group's next larger one, or -1."""
        parent = np.full(len(self), -1)
        parent[self.member[:-1]] = self.member[1:]
        return parent

    def totals(self, cell_values: Floats | Bools) -> Floats:
        """The sum over each group's cells."""
        values = np.tile(cell_values, len(self.member))
        return np.bincount(self.member.ravel(), values, len(self)).astype(float)

    def over_levels(self, group_values: Floats) -> Floats:
        """The sum over each cell's groups."""
        summed: Floats = group_values[self.member].sum(axis=0)
        return summed

    def power_w(self, on: Bools) -> float:
        """What the groups add with these cells on."""
        return float(self.awake_w[self.totals(on) > 0].sum())
