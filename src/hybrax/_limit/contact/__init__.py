"""The limit execution of a mechanism: its contacts, their friction, and its constraints."""
