"""From numbers and codes to a status, findings, proposals and sentences."""
