"""Who picks the next event."""
