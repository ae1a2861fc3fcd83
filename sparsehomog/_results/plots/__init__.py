"""The plots of a result. matplotlib is imported only when one is drawn."""
