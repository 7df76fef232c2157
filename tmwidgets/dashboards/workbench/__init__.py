"""The workbench: from a file to a map in one panel."""
