"""The one error of the lower layers."""


class Refusal(ValueError):
    """A request that cannot be met exactly, or that is past a stated limit."""
