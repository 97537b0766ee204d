"""CUDA source of the scan, shipped as package data."""
