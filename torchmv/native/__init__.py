"""Two C libraries that serve every model: normal draws, and a machine that runs recorded steps."""
