"""Calibrate phasor measurement units from their own data."""
