"""Pulser sequences in and out."""
