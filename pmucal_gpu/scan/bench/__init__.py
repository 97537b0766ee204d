"""Speed and self-tests of the backends, for `pmucal bench` and `pmucal doctor`."""
