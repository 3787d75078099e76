"""The security part of a schedule's steps, whose cuts hold for every commitment."""
