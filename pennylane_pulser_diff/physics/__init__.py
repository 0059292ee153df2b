"""Atoms, waveforms, modulation and noise: descriptions in, schedules out."""
