"""Finds the jumps and kinks in a callback, and runs it with each held on one side."""
