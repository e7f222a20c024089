"""The names that earlier releases wrote into pickles."""
