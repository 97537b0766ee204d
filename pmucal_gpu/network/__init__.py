"""All lines of a network calibrated together, from each one's stored summary."""

from pmucal_gpu.network.joint import calibrate_network

__all__ = ["calibrate_network"]
