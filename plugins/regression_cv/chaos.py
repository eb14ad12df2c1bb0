"""The expansion of a chain's step in its increments."""

from quietmc.kit import Chain, HermiteExpansion, leaves

#: The graph holds a copy of the step for each outcome, which sets this limit.
MOST_ATOMS = 4096


def chaos_of(chain: Chain, nodes: int = 0) -> HermiteExpansion:
    """Return the expansion in the increments that the step uses, with `nodes` points a normal."""
    used = leaves(chain.next_state)
    return HermiteExpansion(
        [increment for increment in chain.process.increments if increment.draw in used], nodes
    )
