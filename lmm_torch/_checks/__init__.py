"""Errors for wrong arguments, and warnings for doubtful ones."""
