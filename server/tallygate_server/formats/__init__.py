"""JSON as it is read, and rows as they are written out."""
