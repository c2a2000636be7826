"""Files: the table reader, checkpoints, and batches that are run in pieces."""
