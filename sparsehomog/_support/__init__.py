"""What every layer needs: option checks, messages, progress and root finding."""
