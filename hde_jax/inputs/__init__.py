"""What users hand over: bounds, objectives and constraints, in every accepted form."""
