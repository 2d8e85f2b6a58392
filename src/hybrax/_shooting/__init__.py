"""What the tools that shoot have in common: the driver of their searches, and their segments."""
