"""The `cgssm` command: from files to tables, maps and a figure."""
