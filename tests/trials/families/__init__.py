"""The models of the trials. Importing a module registers its trials."""
