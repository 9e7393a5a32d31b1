"""The files that this package defines: configurations, runs, models, networks and cells."""
