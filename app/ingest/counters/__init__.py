"""Performance counters, from tables, 3GPP files and VES events."""
