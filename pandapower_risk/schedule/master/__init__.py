"""The mixed-integer master, whose rows hold for every commitment."""
