"""What builds the manual: the hooks for MkDocs, and the script that draws its pictures."""
