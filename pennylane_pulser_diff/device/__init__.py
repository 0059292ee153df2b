"""The device, with its preprocessing, measurements, gradient methods and trajectories."""
