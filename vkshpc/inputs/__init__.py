"""What users give, read and checked before any work: traces, model files, text and arguments."""
