"""The studies as users call them: net and arguments in, result tables out."""
