"""How is it shown? Summaries and their markup, from numbers that are handed in."""
