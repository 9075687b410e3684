"""What a balanced sample did to the shares of the clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dslsdp.core.arrays import Array
from dslsdp.results.tree import ancestors


@dataclass(frozen=True, repr=False)
class Balance:
    """Each cluster's share of the rows `before` and `after`, and then each group's, level by level.

    Print it for the shares of the largest.
    """

    before: list[Array]
    after: list[Array]

    @classmethod
    def of(cls, sizes: Array, quotas: Array, parents: tuple[Array, ...]) -> "Balance":
        levels = [clusters := np.arange(len(sizes)), *ancestors(parents, clusters)]
        return cls(*([np.bincount(own, n) / n.sum() for own in levels] for n in (sizes, quotas)))

    def to_dict(self) -> dict[str, Any]:
        return {name: [own.tolist() for own in levels] for name, levels in vars(self).items()}

    def __repr__(self) -> str:
        lines = []
        for level, (before, after) in enumerate(zip(self.before, self.after, strict=True)):
            tenth = np.argsort(-before, kind="stable")[: -(-len(before) // 10)]
            what = f"groups of level {level}" if level else "clusters"
            lines.append(
                f"The largest {len(tenth):,} of the {len(before):,} {what}: "
                f"{before[tenth].sum():.1%} of the rows, {after[tenth].sum():.1%} of the sample."
            )
        return "\n".join(lines)
