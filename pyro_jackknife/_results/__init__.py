"""What a method returns: the result, its estimates, diagnostics and plots."""
