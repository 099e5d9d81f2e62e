"""The public Trace and Result."""
