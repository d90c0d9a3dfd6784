"""The model as users write it. Units and validation end here."""
