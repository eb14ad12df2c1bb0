"""What every layer needs: errors, types, checks on values, and wording."""
