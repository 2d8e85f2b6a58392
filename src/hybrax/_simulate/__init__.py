"""The one driver of both executions: time grid, saving, event log and results."""
