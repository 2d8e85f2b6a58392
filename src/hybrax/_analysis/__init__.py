"""Tools built on `simulate`."""
