"""Large batches, in chunks and over devices."""
