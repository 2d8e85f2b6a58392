"""What a user describes: systems, edges, controls, and their traced and checked form."""
