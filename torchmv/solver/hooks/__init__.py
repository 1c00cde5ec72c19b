"""What happens between steps, one hook to a file. `standard` puts them in order."""
