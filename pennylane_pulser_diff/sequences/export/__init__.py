"""From programs to a Pulser sequence that the hardware accepts."""
