"""Files: their names and formats, reading and writing."""
