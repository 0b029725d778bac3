"""What has happened to this router, and what is wrong with it now."""
