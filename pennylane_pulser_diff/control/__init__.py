"""Optimal control: fidelities, the optimiser, plots, and the interface of PulserDiff."""
