"""The package's own files, each with a format version. Nothing here runs a filter."""
