"""What every part uses: errors, findings, progress, text and whole files."""
