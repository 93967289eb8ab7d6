"""What a solve leaves behind: fields, statistics and files."""
