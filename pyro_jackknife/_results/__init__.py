"""What a method returns: the result, its posterior, diagnostics and plots."""
