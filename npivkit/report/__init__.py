"""What users get back: results, bands, summaries and plots."""
