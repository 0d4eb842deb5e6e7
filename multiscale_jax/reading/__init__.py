"""The user's function: its program, data, kinks, derivatives and rounding. Nothing here knows a method."""
