"""The plain record of a clustering, and how it is stored and resumed."""
