"""The `dslsdp` command."""
