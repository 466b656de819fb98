"""This package holds what is kept on disk. Modules are imported by name, so that reading a run needs no torch."""
