"""What users see of a dose-response curve: the result, its summary and its plots."""
