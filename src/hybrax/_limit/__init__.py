"""The limit execution: located events, sliding, and rest past Zeno."""
