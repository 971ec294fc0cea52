"""From a file's bytes to sheets of rows: encodings, containers and table formats."""
