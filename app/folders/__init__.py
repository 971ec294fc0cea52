"""A network as a folder of files: reading, reviewing and writing it."""
