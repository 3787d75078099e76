"""The nominal dispatch, which every study builds on."""
