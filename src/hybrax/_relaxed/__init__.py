"""The relaxed execution: strips, the blended field and its step."""
