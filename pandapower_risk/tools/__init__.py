"""What users do with and around a study."""
