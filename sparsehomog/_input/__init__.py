"""What users pass, turned into validated integer arrays and labels."""
