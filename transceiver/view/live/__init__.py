"""The live page: what the receiver hears, in a browser."""
