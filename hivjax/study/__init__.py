"""Studies: a TOML file that names a model and its analyses, run to a report."""
