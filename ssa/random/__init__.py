"""The random streams, and draws from the laws that the samplers need."""
