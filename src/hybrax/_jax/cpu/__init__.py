"""Passes that only buy speed on the CPU. A run has the same result without any of them."""
