"""One module per tool. ``prepare(case)`` returns its step and a function for its final state."""
