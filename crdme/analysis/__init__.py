"""What can be said of a model besides its runs: equilibrium, detailed balance and convergence."""
