"""The signs that valid numbers answer another question than the user's."""
