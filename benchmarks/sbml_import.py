"""How the time to import SBML grows with the model. Run with `python -m benchmarks.sbml_import`."""

from __future__ import annotations

import statistics
import time

from cmeframework import Reaction, ReactionNetwork

SIZES = (100, 1000)
REPEATS = 5
LARGEST_RATIO = 15


def sbml_text(reactions: int, prefix: str) -> str:
    """Half as many species as reactions, with mass-action and saturating laws."""
    species = [f"{prefix}X{index}" for index in range(reactions // 2)]
    channels = []
    for index in range(reactions):
        a, b, c = (species[(index * stride + stride // 2) % len(species)] for stride in (1, 3, 7))
        rate = f"{prefix}k{index}"
        channels.append(
            Reaction(f"{a} + {b} -> {c}", rate=rate)
            if index % 2
            else Reaction(f"{a} -> {b}", propensity=f"{rate} * {a} / (5 + {a} + {c}^2)")
        )
    parameters = {f"{prefix}k{index}": 1 / (1 + index) for index in range(reactions)}
    return ReactionNetwork(dict.fromkeys(species, 10), parameters, channels).to_sbml()


def import_seconds(reactions: int, repeat: int) -> float:
    """The mean CPU time of an import, with names that no cache has seen.

    Small models are imported more often, so that both sizes meet as many garbage collections.
    """
    draft = sbml_text(reactions, "draft_")
    copies = max(SIZES) // reactions
    texts = [draft.replace("draft_", f"n{reactions}_{repeat}_{copy}_") for copy in range(copies)]
    start = time.process_time()
    for text in texts:
        ReactionNetwork.from_sbml(text)
    return (time.process_time() - start) / copies


def main() -> None:
    ReactionNetwork.from_sbml(sbml_text(10, "warm_up_"))
    rounds = [[import_seconds(size, repeat) for size in SIZES] for repeat in range(REPEATS)]
    small, large = map(statistics.median, zip(*rounds, strict=True))
    print(f"{SIZES[0]} reactions: {small:.3f} s; {SIZES[1]} reactions: {large:.3f} s")
    print(f"ratio {large / small:.1f} (at most {LARGEST_RATIO})")


if __name__ == "__main__":
    main()
