"""The plain types that all rows share."""
