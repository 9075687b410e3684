"""All that the readers take from other libraries' private names, one module for each.

Each function has a fallback that loses only a guard or some speed, and a test in
tests/test_internals.py that fails when its library changes.
"""
