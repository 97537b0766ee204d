"""Joint calibration of lines that meet at buses."""
