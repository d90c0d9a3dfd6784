"""The one error of the lower layers, and the one limit that all the layers share."""

MAX_MOLECULES = 20_000_000


class Refusal(ValueError):
    """A request that cannot be met exactly, or that is past a stated limit."""
