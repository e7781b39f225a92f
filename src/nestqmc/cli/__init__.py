"""The command line, and what the experiment scripts share. Nothing here is for import."""
