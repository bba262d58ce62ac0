"""What the user declares beside the forms. Nothing here is tied to a discretization."""
