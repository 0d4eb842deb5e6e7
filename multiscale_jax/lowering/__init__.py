"""From traced programs to a standard form."""
