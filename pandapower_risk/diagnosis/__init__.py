"""Why a study has no solution."""
