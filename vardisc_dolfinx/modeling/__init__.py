"""What the user declares beside the forms, and the one place that reads their data."""
