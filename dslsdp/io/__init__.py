"""Any source as chunks of rows, and the result store."""
