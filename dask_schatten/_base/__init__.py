"""What every package needs: errors, checks of arguments, and settings."""
