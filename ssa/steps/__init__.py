"""What an event does: a hop, a reaction, or the start of a run."""
