"""Results for people and their own tools."""
