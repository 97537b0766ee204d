"""The refined estimate: screening, the fit on the exact model, and the weighing of fault patterns."""
