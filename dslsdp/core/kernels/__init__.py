"""All the compiled code: plain loops over arrays, which release the GIL."""
