"""Readers of topology files, one module a format. Each has `read(text, draft)`."""
