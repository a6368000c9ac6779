"""Set-up and code generation for the repository. None of it is installed."""
