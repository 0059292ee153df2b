"""The PennyLane operations, and the adapter for ``qml.pulse`` programs."""
