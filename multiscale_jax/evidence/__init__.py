"""What can be shown about a point, and the one place where that becomes a status."""
