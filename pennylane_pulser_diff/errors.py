"""The package's own errors and warnings."""


class TooLargeError(ValueError):
    """A simulation would need more memory or work than is allowed. Nothing was allocated."""


class ExportError(ValueError):
    """A circuit cannot become a Pulser sequence that its hardware accepts."""


class PulseWarning(UserWarning):
    """A pulse is valid but probably not what was meant."""


class ExportWarning(PulseWarning):
    """The exported sequence differs from the circuit; the message says by how much."""
