"""A user's own hierarchy, as the drivers need it."""

from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Batch, Hierarchy, Levels


class CustomLevels(Levels):
    """The levels of a user's hierarchy."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy, self.max_level = hierarchy, hierarchy.max_level
        self.refinement, self.alpha = hierarchy.refinement, hierarchy.alpha
        self.jump = hierarchy.jump

    def cost(self, level: int) -> float:
        """Return the user's cost."""
        return self.hierarchy.cost(level)

    def sample(self, level: int, block: Block) -> Batch:
        """Return the user's samples."""
        return self.hierarchy.sample(level, block)
