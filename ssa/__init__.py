"""Rates to trajectories: exact compiled samplers over flat arrays."""
