"""The methods that solve the wind studies."""
