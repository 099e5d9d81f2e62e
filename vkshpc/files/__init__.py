"""The project's own files: traces, results, checkpoints and models."""
