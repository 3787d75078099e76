"""The master where there are forecast errors: how the shares are found, and how their bound is proved."""
